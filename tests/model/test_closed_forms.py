"""Tiny tables whose answers come from algebra."""

from math import exp, log, sqrt

import polars as pl
import pytest
from scipy import stats


def table(rows):
    return pl.DataFrame(rows, ["subject", "gap", "event", "mark", "z"], orient="row")


def test_tied_events_follow_breslow(fit):
    # The score is 1/(r + 1) + (3 - r)/(r + 3), which is 0 where r^2 - 3r - 6 = 0.
    gaps = table(
        [(1, 1, 1, 0.5, 1), (2, 1, 0, None, 1), (3, 6, 1, 0.5, 1), (4, 6, 1, 0.5, 0),
         (5, 8, 0, None, 0), (6, 9, 1, 0.5, 0)]
    )  # fmt: skip
    estimates = fit(gaps, ["z"], [0.5], bandwidth=0.1).estimates
    assert estimates["estimate"].to_list() == pytest.approx([log((3 + sqrt(33)) / 2)] * 2, abs=1e-9)


def test_with_one_time_the_fit_is_a_ratio_of_weighted_rates(fit):
    # Kernel weights are 1 and 3/4 among two exposed, and 3/4 and 0 among three unexposed.
    gaps = table(
        [(1, 1, 1, 0.5, 1), (2, 1, 1, 0.6, 1), (3, 1, 1, 0.4, 0), (4, 1, 1, 0.9, 0),
         (5, 1, 0, None, 0)]
    )  # fmt: skip
    at_mark, overall = fit(gaps, ["z"], [0.5], bandwidth=0.2).estimates.rows(named=True)

    assert at_mark["hazard_ratio"] == pytest.approx((1.75 / 2) / (0.75 / 3))
    assert overall["hazard_ratio"] == pytest.approx((2 / 2) / (2 / 3))
    # The delta method's variance of a log mean, for each group.
    variance = 2 * 0.125**2 / 1.75**2 + (0.5**2 + 2 * 0.25**2) / 0.75**2
    assert at_mark["std_error"] == pytest.approx(sqrt(variance))
    critical = 2.446912  # of Student's t with 6 degrees of freedom, since the events are few
    assert at_mark["conf_high"] == pytest.approx(3.5 * exp(critical * sqrt(variance)))
    assert at_mark["p_value"] == pytest.approx(2 * stats.t(6).sf(log(3.5) / sqrt(variance)))
    assert (at_mark["events"], overall["events"], overall["mark"]) == (3, 4, None)


def test_a_subject_weighs_one_in_all_and_an_unknown_mark_counts_toward_it(fit):
    gaps = table(
        [(1, 1, 1, 0.5, 1), (1, 1, 1, None, 1), (1, 1, 1, 0.9, 1), (1, 7, 0, None, 1),
         (2, 1, 0, None, 1), (3, 1, 1, 0.5, 0), (4, 1, 0, None, 0), (5, 1, 0, None, 0)]
    )  # fmt: skip
    result = fit(gaps, ["z"], [0.5], bandwidth=0.1)

    expected = [(1 / 3 / 2) / (1 / 3), (1 / 2) / (1 / 3)]
    assert result.estimates["hazard_ratio"].to_list() == pytest.approx(expected)
    assert (result.counts.gaps, result.counts.events, result.counts.unknown_marks) == (7, 4, 1)


def test_the_local_linear_fit_runs_through_two_doses(fit):
    # The ratios are 2 at mark 0.2 and 1/2 at 0.6, so the line gives sqrt(2) at 0.3.
    marks = {1: [0.2, 0.2, 0.6, None], 0: [0.2, 0.6, 0.6, None]}
    rows = [
        (f"{z}-{i}", 1, int(v is not None), v, z) for z in marks for i, v in enumerate(marks[z])
    ]
    estimates = fit(table(rows), ["z"], [0.3], bandwidth=0.5, degree=1).estimates
    assert estimates["hazard_ratio"][0] == pytest.approx(sqrt(2))


@pytest.mark.parametrize(
    ("transform", "forward"), [("sqrt", pl.Expr.sqrt), ("log1p", pl.Expr.log1p)]
)
def test_a_transform_is_the_identity_on_transformed_marks(fit, gaps, transform, forward):
    doses = gaps.with_columns(mark=10 + 500 * pl.col("mark"))
    low, at, high = pl.DataFrame({"x": [10, 200, 510]}).select(forward(pl.col("x")))["x"]
    by_hand = doses.with_columns(mark=(forward(pl.col("mark")) - low) / (high - low))

    ours = fit(doses, ["z"], [200], bandwidth=0.2, transform=transform, mark_range=(10, 510))
    expected = fit(by_hand, ["z"], [(at - low) / (high - low)], bandwidth=0.2)
    assert ours.estimates["estimate"].to_list() == pytest.approx(
        expected.estimates["estimate"].to_list()
    )
    assert ours.estimates["mark"][0] == 200
