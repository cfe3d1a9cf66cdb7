"""Synthetic and real data, against R's survival::coxph."""

import polars as pl
import pytest

import markcox

# The columns and settings of each case in tests/data/coxph/make.R.
CASES = {
    "tied": ("days", "heaped", {}),
    "untied": ("exact", "heaped", {}),
    "many_marks": ("days", "dose", {}),
    "sqrt": ("days", "heaped", {"transform": "sqrt"}),
    "first_gaps": ("days", "heaped", {"first_gap_only": True}),
    "strata": ("days", "heaped", {"strata": "site"}),
    "clusters": ("days", "heaped", {"cluster": "surgeon"}),
    "strata_and_clusters": ("days", "heaped", {"strata": "site", "cluster": "surgeon"}),
    "unknown_marks": ("days", "partly_known", {}),
    "weighted_marks": ("days", "partly_known", {"unknown_mark_model": ["payer"]}),
}


def assert_matches(estimates, reference):
    ours = estimates.with_columns(term=pl.concat_str("covariate", "level", ignore_nulls=True))
    both = reference.cast({"mark": float}).join(ours, on=["mark", "term"], nulls_equal=True)
    assert both.height == reference.height > 0
    for name in ("estimate", "std_error"):
        assert both[f"{name}_right"].to_list() == pytest.approx(both[name].to_list(), abs=1e-6)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("case", CASES)
def test_synthetic_gaps(fit, data_folder, case, degree):
    gap, mark, settings = CASES[case]
    result = fit(
        pl.read_csv(data_folder / "coxph/gaps.csv").rename({gap: "gap", mark: "mark"}),
        ["z", "age", "group"],
        [22, 52, 88],
        mark_range=(0, 100),
        bandwidth=[0.2, 0.25, 0.3],
        degree=degree,
        **settings,
    )
    reference = pl.read_csv(data_folder / "coxph/estimates.csv")
    assert_matches(result.estimates, reference.filter(case=case, degree=degree))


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
