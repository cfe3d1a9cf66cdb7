import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.integrate import quad

import markcox


def integral(z, power, upto=1.0):
    return quad(lambda v: v**power * np.exp(0.3 * v + (-0.5 - 1.5 * v * v) * z), 0, upto)[0]


def test_gaps_and_marks_have_the_stated_hazard_and_copulas():
    gaps = markcox.simulate_gaps(
        3000, effect=(-0.5, 0, -1.5), censoring=None, gaps_per_subject=2, correlation=0.4
    )
    quantiles = []
    for t, v, z in gaps["gap", "mark", "z"].rows():
        a, b = integral(z, 0), integral(z, 1)
        of_mark = (t * integral(z, 0, v) + integral(z, 1, v)) / (t * a + b)
        quantiles.append((1 - np.exp(-a * t * t / 2 - b * t), of_mark))
    normals = stats.norm.ppf(quantiles).reshape(3000, 4)  # gap, mark, gap, mark

    assert min(stats.kstest(column, "norm").pvalue for column in normals.T) > 0.01
    np.testing.assert_allclose(
        np.corrcoef(normals.T), np.kron([[1, 0.4], [0.4, 1]], np.eye(2)), atol=0.05
    )


def test_follow_up_is_uniform_and_ends_the_last_gap():
    gaps = markcox.simulate_gaps(2000, censoring=2, gaps_per_subject=60, correlation=0)
    subjects = gaps.group_by("subject").agg(
        pl.col("gap").sum(), last=pl.col("event").last(), censored=(pl.col("event") == 0).sum()
    )
    assert (subjects["last"] == 0).all() and (subjects["censored"] == 1).all()
    assert stats.kstest(subjects["gap"], stats.uniform(0, 2).cdf).pvalue > 0.01
    assert (gaps["mark"].is_null() == (gaps["event"] == 0)).all()


def test_it_is_seeded_and_takes_a_function():
    expected = markcox.simulate_gaps(50, effect=(1, -2), seed=3)
    assert markcox.simulate_gaps(50, effect=lambda v: 1 - 2 * v, seed=3).equals(expected)
    assert not markcox.simulate_gaps(50, effect=(1, -2), seed=4).equals(expected)


@pytest.mark.parametrize(
    "faulty",
    [{"n": 0}, {"correlation": 1.5}, {"censoring": -1}, {"effect": (1000,)}, {"effect": ()}],
)
def test_a_faulty_design_is_refused(faulty):
    with pytest.raises(markcox.InputError, match=next(iter(faulty))):
        markcox.simulate_gaps(**faulty)
