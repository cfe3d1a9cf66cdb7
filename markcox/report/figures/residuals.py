"""Scaled Schoenfeld residuals over time, as means of periods and never as single events."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from markcox.model.data.terms import Term
from markcox.report.wording import Wording, number

from .axes import ratio_axis, say_empty
from .chart import GREY, Chart, colour, point_style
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
            draw = partial(_draw, row["hazard_ratio"].to_numpy()[0], words)
            panels += series_panels(words.label(term.name), compared_with(term, words), [one], draw)
    caption = (
        f"Scaled Schoenfeld residuals, in the model for {words.at(estimates['mark'][0])}. Each "
        f"point is their mean over a period, shown as a {words.ratio_name}, with its "
        f"{words.level_of_confidence} interval. If {words.hazard}s are proportional, the points "
        "scatter about the dashed line, which is the model's estimate."
    )
    return Chart("schoenfeld", caption, panels, caveats=words.model_caveats).shortened()


def _draw(fitted: float, words: Wording, series: list[pl.DataFrame], axes: Axes) -> None:
    columns = series[0].sort("day").select("day", "hazard_ratio", "conf_low", "conf_high")
    day, ratio, low, high = columns.to_numpy().T
    axes.vlines(day, low, high, color=colour(0), linewidth=1)
    axes.plot(day, ratio, **point_style(0))
    axes.axhline(fitted, color=GREY, linewidth=0.9, linestyle="--")
    ratio_axis(axes, [fitted, *ratio, *low, *high], words)
    axes.set_xlabel(words.time_axis)
    if len(day) == 0:
        axes.set_xticks([])
        say_empty(axes, f"Too few {words.event.many} to show")
    elif 0 < _WORTH_A_LOG_AXIS * day[0] < day[-1]:
        axes.set_xscale("log", subs=[])
        axes.set_xlim(day[0] / 1.4, day[-1] * 1.4)
        powers = 10.0 ** np.arange(np.floor(np.log10(day[0])) - 1, np.log10(day[-1]) + 1)
        ticks = np.outer(powers, [1, 3] if len(powers) < 7 else [1]).ravel()
        ticks = ticks[(ticks >= day[0] / 1.4) & (ticks <= day[-1] * 1.4)]
        axes.set_xticks(ticks, list(map(number, ticks)))
        axes.set_xlabel(f"{words.time_axis}, log scale")
    else:
        axes.set_xlim(0, 1.08 * day[-1])
        axes.locator_params(axis="x", nbins=5)
