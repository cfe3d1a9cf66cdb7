"""Tests over the marks: no effect, a constant effect, and a trend.

The first two add up a Wald statistic over the marks, of the estimates or of their distance from a
precision-weighted mean. Under Gaussian multipliers each is a sum of chi-squares, weighted by the
eigenvalues of the whitened covariance, and is drawn as such.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy import linalg
from scipy.special import ndtr

from markcox.errors import InputError, did_you_mean
from markcox.model import status
from markcox.model.arrays import FloatArray
from markcox.model.data.design import Design
from markcox.model.data.model_data import ModelData
from markcox.model.threads import map_on_cores

from .joint import Joint

_DRAWS = 10_000
_NEGLIGIBLE = 1e-5  # of a variance near 1, from single-precision correlations
# The eigenvalues past this many are small and alike, so their sum is drawn as one chi-square.
_LEADING = 100

_SCHEMA = {
    "covariate": pl.String,
    "level": pl.String,
    "hypothesis": pl.String,
    "statistic": pl.Float64,
    "p_value": pl.Float64,
    "marks": pl.Int64,
    "status": pl.String,
}


@dataclass(frozen=True)
class _Outcome:
    statistic: float | None
    p_value: float | None
    marks: int
    status: str = status.OK


def tests_frame(
    data: ModelData, joint: Joint, trends: Sequence[Mapping[str, Any]], seed: int
) -> pl.DataFrame:
    design = data.design
    estimate, std_error, is_reliable = joint.estimate, joint.std_error, joint.is_reliable
    squares = np.random.default_rng(seed).standard_normal((_LEADING + 1, _DRAWS), np.float32) ** 2

    def test(term: int) -> tuple[_Outcome, _Outcome]:
        block = joint.term_columns[term]
        return _joint_tests(
            estimate[block], std_error[block], is_reliable[block], joint.correlation[term], squares
        )

    outcomes = map_on_cores(test, range(len(design.terms)), data.working_bytes)
    rows: list[tuple[Any, ...]] = [
        (term.name, None, hypothesis, *astuple(outcome))
        for term, pair in zip(design.terms, outcomes, strict=True)
        for hypothesis, outcome in zip(("no_effect", "constant"), pair, strict=True)
    ]
    for trend in trends:
        column, direction = trend_column(design, trend), trend["direction"]
        rows.append(
            (*design.columns[column], direction, *astuple(_trend(joint, column, direction)))
        )
    frame = pl.DataFrame(rows, schema=_SCHEMA, orient="row")
    family = pl.col("hypothesis").replace({"decreasing": "increasing"})
    adjusted = pl.col("p_value").map_batches(_holm, pl.Float64).over(family)
    return frame.insert_column(5, frame.select(p_adjusted=adjusted).to_series())


def _holm(p_values: pl.Series) -> pl.Series:
    """Holm's step-down adjustment. A test that could not be made does not count."""
    raw = p_values.to_numpy()
    order = np.argsort(raw)[: p_values.count()]
    adjusted = np.full(len(raw), np.nan)
    adjusted[order] = np.maximum.accumulate(raw[order] * np.arange(len(order), 0, -1))
    return pl.Series(np.minimum(adjusted, 1), nan_to_null=True)


def _joint_tests(
    estimate: FloatArray,
    std_error: FloatArray,
    is_reliable: np.ndarray,
    correlation: FloatArray,
    squares: np.ndarray,
) -> tuple[_Outcome, _Outcome]:
    """For one covariate. Arrays are levels x marks; cells with few events are left out."""
    mark, level = np.nonzero(is_reliable.T)
    if len(mark) == 0:
        return (_Outcome(None, None, 0, status.TOO_FEW_MARKS),) * 2
    marks = len(np.unique(mark))
    correlation = correlation[level, mark][:, level, mark]
    whitening = np.zeros_like(correlation)
    for cells in np.split(np.arange(len(mark)), np.flatnonzero(np.diff(mark)) + 1):
        block = np.ix_(cells, cells)
        values, vectors = np.linalg.eigh(correlation[block])
        if values[0] < _NEGLIGIBLE:
            return (_Outcome(None, None, marks, status.TOO_FEW_CLUSTERS),) * 2
        whitening[block] = (vectors / np.sqrt(values)) @ vectors.T
    errors = std_error[level, mark]
    white = whitening @ (estimate[level, mark] / errors)
    covariance = whitening @ correlation @ whitening
    no_effect = _quadratic_test(white, covariance, squares, marks)

    constants = (level[:, None] == np.unique(level)) / errors[:, None]
    if constants.shape[1] == len(level):
        return no_effect, _Outcome(None, None, marks, status.TOO_FEW_MARKS)
    means, _ = np.linalg.qr(whitening @ constants)
    covariance -= means @ (means.T @ covariance)
    covariance -= (covariance @ means) @ means.T
    return no_effect, _quadratic_test(white - means @ (means.T @ white), covariance, squares, marks)


def _quadratic_test(
    white: FloatArray, covariance: FloatArray, squares: np.ndarray, marks: int
) -> _Outcome:
    values = np.maximum(linalg.eigvalsh(covariance.astype(np.float32))[::-1], 0)
    if values[0] < _NEGLIGIBLE:
        return _Outcome(None, None, marks, status.SAME_EVENTS)
    leading, rest = values[:_LEADING], values[_LEADING:]
    draws = leading @ squares[: len(leading)]
    draws += rest.sum() + np.linalg.norm(rest) * (squares[-1] - 1)  # the same mean and variance
    statistic = float(white @ white)
    return _Outcome(statistic, (1 + np.count_nonzero(draws >= statistic)) / (1 + _DRAWS), marks)


def _trend(joint: Joint, column: int, direction: str) -> _Outcome:
    """The precision-weighted slope of the estimates on the unit mark, over its standard error."""
    cells = np.flatnonzero(joint.is_reliable[column])
    if len(cells) < 2:
        return _Outcome(None, None, len(cells), status.TOO_FEW_MARKS)
    errors, unit = joint.std_error[column, cells], joint.unit_marks[cells]
    loading = (unit - np.average(unit, weights=errors**-2)) / errors
    loading /= np.linalg.norm(loading)
    variance = loading @ joint.across_marks[column][np.ix_(cells, cells)] @ loading
    if variance < _NEGLIGIBLE:
        return _Outcome(None, None, len(cells), status.SAME_EVENTS)
    z = float(loading @ (joint.estimate[column, cells] / errors) / np.sqrt(variance))
    return _Outcome(z, float(ndtr(-z if direction == "increasing" else z)), len(cells))


def trend_column(design: Design, trend: Mapping[str, Any]) -> int:
    if (
        not isinstance(trend, Mapping)
        or trend.get("direction") not in ("increasing", "decreasing")
        or not set(trend) <= {"covariate", "level", "direction"}
    ):
        raise InputError(
            'trends: each needs a covariate, a direction ("increasing" or "decreasing"), and a '
            "level if the covariate has more than two."
        )
    terms = {term.name: term for term in design.terms}
    name = str(trend.get("covariate"))
    if name not in terms:
        raise InputError(f"trends: '{name}' is not a covariate.{did_you_mean(name, terms)}")
    compared, given = terms[name].compared_levels, trend.get("level")
    if given is None and len(compared) == 1:
        return design.columns.index((name, compared[0]))
    level = None if given is None else terms[name].level_of(given)
    if level is None or level not in compared:
        cure = (
            "a level other than its reference" if terms[name].levels else "nothing: it is a number"
        )
        raise InputError(f"trends: for '{name}', set level to {cure}.")
    return design.columns.index((name, level))
