"""Scaled Schoenfeld residuals over time, as means of periods and never as single events."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from markcox.model.data.terms import Term
from markcox.report.wording import Wording, number

from .axes import number_axis, ratio_axis
from .chart import Chart
from .plot import (
    FOR_COMPARISON,
    NO_EFFECT,
    Axis,
    Bars,
    Layer,
    Line,
    Plot,
    Style,
    colour,
    point_style,
)
from .ratios import compared_with, level_series, series_panels

_WORTH_A_LOG_AXIS = 20  # the last period's time, over the first's


def schoenfeld_chart(
    by_period: pl.DataFrame, estimates: pl.DataFrame, terms: Sequence[Term], words: Wording
) -> Chart:
    """A panel for each coefficient. Both frames are of one model."""
    panels = []
    for term in terms:
        fitted = level_series(estimates, term, words)
        for one, (_, row) in zip(level_series(by_period, term, words), fitted, strict=True):
            plot = partial(_plot, row["hazard_ratio"].to_numpy()[0], words)
            panels += series_panels(words.label(term.name), compared_with(term, words), [one], plot)
    caption = (
        f"Scaled Schoenfeld residuals, in the model for {words.at(estimates['mark'][0])}. Each "
        f"point is their mean over a period, shown as a {words.ratio_name}, with its "
        f"{words.level_of_confidence} interval. If {words.hazard}s are proportional, the points "
        "scatter about the dashed line, which is the model's estimate."
    )
    return Chart("schoenfeld", caption, panels, caveats=words.model_caveats).shortened()


def _plot(fitted: float, words: Wording, series: list[pl.DataFrame]) -> Plot:
    columns = series[0].sort("day").select("day", "hazard_ratio", "conf_low", "conf_high")
    day, ratio, low, high = columns.to_numpy().T
    x = _time_axis(day, words)
    layers: list[Layer] = [
        Bars(day, low, high, Style(colour(0), 1)),
        Line(day, ratio, point_style(0)),
        x.level(fitted, FOR_COMPARISON),
        x.level(1, NO_EFFECT),
    ]
    note = "" if len(day) else f"Too few {words.event.many} to show"
    return Plot(x, ratio_axis([fitted, *ratio, *low, *high], words), layers, note)


def _time_axis(day: np.ndarray, words: Wording) -> Axis:
    if len(day) == 0:
        return Axis(0, 1, {}, words.time_axis)
    if not 0 < _WORTH_A_LOG_AXIS * day[0] < day[-1]:
        return number_axis(0, 1.08 * day[-1] or 1, words.time_axis)
    low, high = day[0] / 1.4, day[-1] * 1.4
    powers = 10.0 ** np.arange(np.floor(np.log10(day[0])) - 1, np.log10(day[-1]) + 1)
    ladder = np.outer(powers, [1, 3] if len(powers) < 7 else [1]).ravel()
    ticks = {tick: number(tick) for tick in ladder.tolist() if low <= tick <= high}
    return Axis(low, high, ticks, f"{words.time_axis}, log scale", is_log=True)
