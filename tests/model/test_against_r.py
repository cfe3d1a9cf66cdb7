"""Real data, against R's survival::coxph."""

import io
import shutil
import subprocess

import polars as pl
import pytest

import markcox


def assert_matches(estimates, reference):
    ours = estimates.with_columns(term=pl.concat_str("covariate", "level", ignore_nulls=True))
    both = reference.cast({"mark": float}).join(ours, on=["mark", "term"], nulls_equal=True)
    assert both.height == reference.height > 0
    for name in ("estimate", "std_error"):
        assert both[f"{name}_right"].to_list() == pytest.approx(both[name].to_list(), abs=1e-6)


@pytest.mark.parametrize("degree", [0, 1])
def test_rhdnase(shared, degree):
    result = markcox.fit(
        pl.read_csv(shared / "data/rhdnase_gaps.csv"),
        covariates=["trt", "fev"],
        marks=[10, 15, 25],
        transform="sqrt",
        mark_range=(0, 180),
        bandwidth=[0.06, 0.06, 0.1],
        degree=degree,
    )
    reference = pl.read_csv(shared / "reference/rhdnase_estimates.csv")
    assert_matches(result.estimates, reference.filter(degree=degree))


def test_cdnow(shared):
    result = markcox.fit(
        pl.read_csv(shared / "data/cdnow_gaps.csv"),
        covariates=["first_spend", "first_cds", "first_month"],
        reference={"first_month": "Jan"},
        marks=[15, 30, 60, 120],
        transform="sqrt",
        mark_range=(0, 1600),
        bandwidth=[0.02, 0.02, 0.03, 0.05],
    )
    assert_matches(result.estimates, pl.read_csv(shared / "reference/cdnow_estimates.csv"))


# A copy of the gaps for each dose in the window, in which that dose's events alone fail.
STRATIFIED = """
library(survival)
gaps <- read.csv(file("stdin"))
seen <- ave(gaps$event, gaps$subject, FUN = sum)
gaps <- transform(gaps, w = 1 / pmax(seen, 1))[gaps$event == 1 | seen == 0, ]
stacked <- do.call(rbind, lapply(c(3, 4, 5, 6, 7) / 10, function(dose) {
  x <- (dose - 0.52) / 0.25
  transform(gaps, event = as.integer(round(mark, 9) %in% dose), w = w * (1 - x^2), x = x)
}))
fit <- coxph(Surv(gap, event) ~ z + age + SLOPES strata(x, site), stacked, weights = w,
             cluster = surgeon, ties = "breslow", eps = 1e-11)
write.csv(data.frame(mark = 0.52, term = c("z", "age"), estimate = coef(fit)[1:2],
                     std_error = sqrt(diag(fit$var))[1:2]), row.names = FALSE)
"""


@pytest.mark.parametrize("degree", [0, 1])
def test_strata_and_clusters(fit, make_gaps, tmp_path, degree):
    has_r = shutil.which("Rscript")
    if (
        not has_r
        or subprocess.run([has_r, "-e", "library(survival)"], capture_output=True).returncode
    ):
        pytest.skip("R with the survival package is absent")
    gaps = make_gaps(400, doses=10)
    script = tmp_path / "stratified.R"
    script.write_text(STRATIFIED.replace("SLOPES", "I(z * x) + I(age * x) +" * degree))
    answer = subprocess.check_output([has_r, script], input=gaps.write_csv().encode())

    options = {"bandwidth": 0.25, "degree": degree, "strata": "site", "cluster": "surgeon"}
    assert_matches(
        fit(gaps, ["z", "age"], [0.52], **options).estimates, pl.read_csv(io.BytesIO(answer))
    )
