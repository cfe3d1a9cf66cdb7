"""The rates and conditional methods against survival::coxph, and expected values against mets."""

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtri

FIXED = ["z", "age", "group"]
CHANGING = ["z", "previous_mark", "previous_gap", "event_number"]
GROUPED = {"strata": "site", "cluster": "surgeon"}
# The covariates, columns and settings of each case in tests/data/coxph/recurrent.R.
CASES = {
    "tied": (FIXED, "days", "heaped", {}),
    "untied": (CHANGING, "exact", "heaped", {}),
    "changing": (CHANGING, "days", "heaped", {}),
    "unknown_marks": (CHANGING, "days", "partly_known", {}),
    "strata_and_clusters": (FIXED, "days", "heaped", GROUPED),
    "changing_in_strata": (CHANGING, "days", "heaped", GROUPED),
}


@pytest.fixture(scope="module")
def read(data_folder):
    return lambda name: pl.read_csv(data_folder / f"coxph/{name}.csv")


def assert_matches(estimates, reference):
    """Row by row."""
    terms = estimates.select(pl.concat_str("covariate", "level", ignore_nulls=True)).to_series()
    assert terms.to_list() == reference["term"].to_list()
    for name in ("estimate", "std_error"):
        assert estimates[name].to_list() == pytest.approx(reference[name].to_list(), abs=1e-6)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("method", ["rates", "conditional"])
@pytest.mark.parametrize("case", CASES)
def test_synthetic_gaps(fit, read, case, method, degree):
    names, gap, mark, settings = CASES[case]
    gaps = read("gaps").rename({gap: "gap", mark: "mark"})
    settings = {**settings, "method": method, "degree": degree}
    result = fit(gaps, names, [52], mark_range=(0, 100), bandwidth=0.25, **settings)
    reference = read("recurrent").filter(case=case, method=method, degree=degree)
    assert_matches(result.estimates, reference)


def test_ratios_of_total_marks(fit, read):
    result = fit(read("gaps").rename({"days": "gap", "heaped": "mark"}), FIXED)
    assert_matches(result.total_mark_ratios(), read("recurrent").filter(case="total_mark"))


@pytest.mark.parametrize("z", [0, 1])
def test_expected_events(fit, read, z):
    one_in = pl.when(pl.col("z") == 1).then(3).otherwise(5)
    gaps = read("gaps").rename({"exact": "gap", "heaped": "mark"})
    gaps = gaps.with_columns(died=(pl.col("event") == 0) & (pl.col("subject") % one_in == 0), one=1)
    mets = read("expected").filter(z=z).partition_by("case", as_dict=True)

    alone, wanted = fit(gaps, ["one"], strata="z"), mets["strata",]
    found = alone.expected({"z": z}, wanted["day"]).filter(measure="events")
    assert found["estimate"].to_list() == pytest.approx(wanted["estimate"].to_list(), abs=1e-6)
    # mets differentiates exp(-cumulative hazard), and we differentiate Kaplan and Meier's product.
    error = found["estimate"] * np.log(found["conf_high"] / found["estimate"]) / ndtri(0.975)
    assert error.to_list() == pytest.approx(wanted["std_error"].to_list(), rel=0.005)

    # mets raises the baseline's survival to the hazard ratio. We multiply each jump by it.
    adjusted, wanted = fit(gaps, ["z", "age"]), mets["covariates",]
    found = adjusted.expected({"z": z, "age": 60}, wanted["day"]).filter(measure="events")
    assert found["estimate"].to_list() == pytest.approx(wanted["estimate"].to_list(), rel=0.001)


@pytest.mark.parametrize("method", ["rates", "conditional"])
def test_rhdnase(fit, shared, method):
    result = fit(
        pl.read_csv(shared / "data/rhdnase_gaps.csv"),
        ["trt", "fev", "previous_mark"],
        [10, 15, 25],
        method=method,
        transform="sqrt",
        mark_range=(0, 180),
        bandwidth=[0.06, 0.06, 0.1],
    )
    reference = pl.read_csv(shared / "reference/rhdnase_recurrent_estimates.csv")
    reference = reference.filter(method=method).sort("mark", nulls_last=True, maintain_order=True)
    named = reference.with_columns(pl.col("term").replace("last_mark", "previous_mark"))
    assert_matches(result.estimates, named)
