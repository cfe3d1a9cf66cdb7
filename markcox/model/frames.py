"""Fits as the frames that users see."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from markcox.model.data.model_data import ModelData
from markcox.model.solver.window_fit import WindowFit

from .arrays import FloatArray


def numbers(name: str, values: FloatArray) -> pl.Series:
    """A column in which whatever is not a finite number is null."""
    values = np.ravel(values)
    return pl.Series(name, np.where(np.isfinite(values), values, np.nan), nan_to_null=True)


def exponentials(name: str, values: FloatArray) -> pl.Series:
    with np.errstate(over="ignore"):
        return numbers(name, np.exp(values))


def coefficient_names(data: ModelData, repeats: int = 1) -> list[pl.Series]:
    covariates, levels = zip(*data.design.columns, strict=True)
    return [
        pl.Series("covariate", covariates * repeats, pl.String),
        pl.Series("level", levels * repeats, pl.String),
    ]


def wald_columns(
    estimate: FloatArray, std_error: FloatArray, confidence: float, ratio: str
) -> list[pl.Series]:
    margin = ndtri((1 + confidence) / 2) * std_error
    return [
        numbers("estimate", estimate),
        numbers("std_error", std_error),
        exponentials(ratio, estimate),
        exponentials("conf_low", estimate - margin),
        exponentials("conf_high", estimate + margin),
        numbers("p_value", 2 * ndtr(-np.abs(estimate / std_error))),
    ]


def estimates_frame(data: ModelData, fits: Sequence[WindowFit], confidence: float) -> pl.DataFrame:
    of_row = np.repeat(np.arange(len(fits)), len(data.design.spread))
    estimate = np.array([one.estimate for one in fits])
    std_error = np.array([one.std_error for one in fits])
    return pl.DataFrame(
        [
            pl.Series("mark", [one.window.mark for one in fits], pl.Float64)[of_row],
            pl.Series("bandwidth", [one.window.bandwidth for one in fits], pl.Float64)[of_row],
            *coefficient_names(data, len(fits)),
            *wald_columns(estimate, std_error, confidence, "hazard_ratio"),
            pl.Series("events", [one.events for one in fits], pl.Int64)[of_row],
            pl.Series("status", [said for one in fits for said in one.statuses], pl.String),
        ]
    )


def windows_frame(data: ModelData, fits: Sequence[WindowFit]) -> pl.DataFrame:
    marks = np.array([one.window.mark for one in fits], dtype=float)
    widths = np.array([one.window.bandwidth for one in fits], dtype=float)
    centres = data.scale.to_unit(marks)
    return pl.DataFrame(
        [
            numbers("mark", marks),
            numbers("bandwidth", widths),
            numbers("low", data.scale.from_unit(centres - widths)),
            numbers("high", data.scale.from_unit(centres + widths)),
            pl.Series("events", [one.events for one in fits], pl.Int64),
            pl.Series("distinct_marks", [one.distinct_marks for one in fits], pl.Int64),
        ]
    )
