"""The whole curve: simultaneous bands, the cumulative coefficient, and contrasts."""

import numpy as np
import polars as pl

from markcox.model import status
from markcox.model.arrays import FloatArray
from markcox.model.data.model_data import ModelData
from markcox.model.frames import (
    coefficient_names,
    estimates_frame,
    exponentials,
    numbers,
    status_column,
    wald_columns,
)
from markcox.model.solver.intervals import Widening, margin, normal_critical, widen_fits
from markcox.model.threads import map_on_cores

from .joint import Joint

_DRAWS = 5_000
_SAME_FIT = 1e-5  # a contrast with less variance than this share has only rounding left


def curve_frame(data: ModelData, joint: Joint, confidence: float, seed: int) -> pl.DataFrame:
    estimate, widening = joint.estimate.T, widen_fits(data, joint.fits)
    half = margin(joint.std_error.T, _critical_values(data, joint, confidence, seed), widening)
    cumulative, cumulative_error = _cumulative(joint)
    return estimates_frame(data, joint.fits, confidence, widening).with_columns(
        exponentials("band_low", estimate - half),
        exponentials("band_high", estimate + half),
        numbers("cumulative", cumulative.T),
        numbers("cumulative_std_error", cumulative_error.T),
    )


def _critical_values(data: ModelData, joint: Joint, confidence: float, seed: int) -> FloatArray:
    """For each coefficient, the quantile of its largest standardised error over the marks."""
    normals = np.random.default_rng(seed).standard_normal((len(joint.fits), _DRAWS), np.float32)

    def critical(correlation: FloatArray) -> float:
        values, vectors = np.linalg.eigh(correlation)
        # The eigenvectors' signs differ between machines, but the symmetric root does not.
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return float(np.quantile(np.abs(root.astype(np.float32) @ normals).max(axis=0), confidence))

    found = map_on_cores(critical, list(joint.across_marks), data.working_bytes)
    return np.maximum(found, normal_critical(confidence))


def _cumulative(joint: Joint) -> tuple[FloatArray, FloatArray]:
    """The integral on the unit scale, by trapezoids, until the first mark with no estimate."""
    count = len(joint.fits)
    halves = np.diff(joint.unit_marks)[:, None] / 2 * (np.eye(count)[1:] + np.eye(count)[:-1])
    weights = np.vstack([np.zeros(count), np.cumsum(halves, axis=0)])
    is_whole = ~np.logical_or.accumulate(np.isnan(joint.estimate), axis=1)
    loading = weights * np.nan_to_num(joint.std_error)[:, None, :]
    variance = np.vecdot(loading @ joint.across_marks, loading)
    return (
        np.where(is_whole, np.nan_to_num(joint.estimate) @ weights.T, np.nan),
        np.where(is_whole, np.sqrt(np.maximum(variance, 0)), np.nan),
    )


def contrast_frame(
    data: ModelData, joint: Joint, from_mark: float, to_mark: float, confidence: float
) -> pl.DataFrame:
    marks = [one.window.mark for one in joint.fits]
    start, end = marks.index(from_mark), marks.index(to_mark)
    first, second = joint.fits[start], joint.fits[end]
    apart = first.std_error**2 + second.std_error**2
    variance = apart - 2 * joint.across_marks[:, start, end] * first.std_error * second.std_error
    is_same = variance < _SAME_FIT * apart
    std_error = np.sqrt(np.where(is_same, np.nan, variance))
    estimate = np.where(is_same, np.nan, second.estimate - first.estimate)
    widening = widen_fits(data, [first, second])
    if widening is not None:  # the more cautious of the two
        widening = Widening(widening.factor.max(axis=0), widening.freedom.min(axis=0))
    statuses = [
        status.SAME_EVENTS if same else b if a == status.OK or np.isnan(at_end) else a
        for a, b, at_end, same in zip(
            first.statuses, second.statuses, second.estimate, is_same, strict=True
        )
    ]
    return pl.DataFrame(
        [
            numbers("from_mark", np.full(len(estimate), float(from_mark))),
            numbers("to_mark", np.full(len(estimate), float(to_mark))),
            *coefficient_names(data),
            *wald_columns(estimate, std_error, confidence, "ratio", widening),
            status_column(statuses, estimate, widening),
        ]
    )
