"""Figures of what went into the fit: who, which marks, and how wide a window."""

import math
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch
from matplotlib.ticker import MaxNLocator

from markcox.model.bandwidth.auto import LARGEST_BIAS_RATIO
from markcox.model.kernels import KERNELS
from markcox.privacy.counts import Published
from markcox.privacy.disclosure import rounded_down
from markcox.report.wording import Wording, capital, printable

from .axes import mark_axis, say_empty
from .chart import (
    BROAD,
    GREY,
    INK,
    MOST_SERIES,
    PALE,
    Chart,
    Panel,
    add_caveats,
    colour,
    house_style,
    line_style,
    wrapped,
)

if TYPE_CHECKING:
    from markcox.model.fitted import FittedModel


def mark_histogram(fit: "FittedModel", smallest: int) -> tuple[np.ndarray, np.ndarray]:
    """Bars' heights, and their edges on the unit scale. Edges never reveal one event's mark."""
    scale, windows = fit.data.scale, fit.windows.drop_nulls("mark")
    unit = fit.data.events.unit_mark[~np.isnan(fit.data.events.mark)]
    bulk = np.quantile(unit, [0.02, 0.98]) if unit.size else unit
    in_view = np.clip([*bulk, *scale.to_unit(windows.select("low", "high").to_numpy()).flat], 0, 1)
    low = math.floor(20 * in_view.min(initial=0.95)) / 20
    high = max(math.ceil(20 * in_view.max(initial=0)) / 20, low + 0.05)
    bars = int(np.clip(unit.size // max(3 * smallest, 15), 4, 60))
    counts, edges = np.histogram(unit, bars, (low, high))
    return rounded_down(counts, smallest), edges


def windows_chart(fit: "FittedModel", smallest: int, words: Wording) -> Chart:
    heights, edges = mark_histogram(fit, smallest)
    scale, kernel = fit.data.scale, KERNELS[fit.settings.kernel]
    windows = fit.windows.drop_nulls("mark").select("mark", "bandwidth").rows()
    few = len(windows) <= MOST_SERIES

    def draw(axes: Axes) -> None:
        top = max(heights.max(), smallest)
        widths = np.diff(edges)
        axes.bar(
            edges[:-1], heights, widths, align="edge", fc="#7b8594", ec="w", lw=0.3, zorder=1.5
        )
        distance = np.linspace(-1, 1, 101)
        for k, (mark, bandwidth) in enumerate(windows):
            x, weight = scale.to_unit(mark) + bandwidth * distance, top * kernel(distance)
            axes.plot(x, weight, **line_style(k * few), linewidth=1.2 if few else 0.5)
            axes.fill_between(x, weight, color=colour(k * few), alpha=0.1 * few, linewidth=0)
        axes.set(xlim=edges[[0, -1]], ylim=(0, 1.05 * top), ylabel=capital(words.event.many))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.yaxis.set_major_formatter("{x:,.0f}")
        mark_axis(axes, scale, words, fit.settings.marks if few else ())
        if not heights.any():
            say_empty(axes, "Too few to show")

    caption = (
        f"The {words.mark.many} of {words.event.many} (bars), and the weight that each model "
        f"gives to them (curves, from 0 to full weight). Extreme {words.mark.many} may lie "
        "beyond the axis."
    )
    if smallest > 1:
        caption += (
            f" To protect privacy, bars are rounded down to a multiple of {smallest}, so a "
            "smaller one is not drawn."
        )
    legend = [(words.model(mark), line_style(k)) for k, (mark, _) in enumerate(windows) if few]
    panel = Panel(f"{capital(words.mark.many)} and kernel windows", draw, legend=legend)
    return Chart("windows", caption, [panel], BROAD, words.caveats)


def criterion_chart(criterion: pl.DataFrame, rule: str, words: Wording) -> Chart:
    curves = criterion.sort("bandwidth", maintain_order=True).partition_by("mark", as_dict=True)
    few = len(curves) <= MOST_SERIES

    def draw(axes: Axes) -> None:
        for k, curve in enumerate(curves.values()):
            x, y = curve.select("bandwidth", "criterion").to_numpy().T
            chosen = curve["chosen"].to_numpy()
            axes.plot(x, y, **line_style(k * few), linewidth=1.3 if few else 0.5)
            axes.plot(x[chosen], y[chosen], "o", color=INK, zorder=3)
        axes.set_xlabel(f"Bandwidth (the range of {words.mark.many} is 1)")
        if criterion["criterion"].is_null().all():
            say_empty(axes, "Not estimable")
        if rule == "auto":
            axes.axhline(LARGEST_BIAS_RATIO, color=INK, linewidth=0.8, linestyle=":")
        axes.set_ylabel("Bias / standard error" if rule == "auto" else "Integrated squared error")
        # The worst bandwidths' values are so large that they would flatten the rest.
        best = criterion.filter("chosen")["criterion"].drop_nulls().to_numpy().max(initial=0)
        axes.set_ylim(0, min(axes.get_ylim()[1], 6 * best or np.inf))

    caption = (
        "The estimated bias at each bandwidth, relative to the standard error. The one chosen "
        "(dot) is the most precise that stays under the dotted line, or else the least biased."
        if rule == "auto"
        else "The estimated error at each bandwidth, and the one chosen (dot)."
    ) + " A narrow window is noisy, and a wide one blurs a changing effect."
    legend = [(words.model(mark), line_style(k)) for k, (mark,) in enumerate(curves) if few]
    panel = Panel("Choosing the bandwidth", draw, legend=legend * (len(curves) > 1))
    return Chart("bandwidth", caption, [panel], BROAD, words.caveats)


def attrition_figure(published: Published, words: Wording) -> Figure:
    """Drawn downwards from the top, in inches."""
    with house_style():
        figure = Figure()
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 6.5), frame_on=False, xticks=[], yticks=[])
        arrow = {"arrowstyle": "-|>", "color": INK, "lw": 0.8, "shrinkA": 0, "shrinkB": 0}
        y, steps = 0.1, published.attrition
        for k, step in enumerate(steps):
            if k:
                lines = [f"{step.excluded} excluded", *wrapped(step.label, 52, 6)]
                end = _box(axes, 2.9, y + 0.08, 3.5, lines, GREY, "white") + 0.08
                axes.annotate("", (1.4, end), (1.4, y), arrowprops=arrow)
                axes.annotate("", (2.9, (y + end) / 2), (1.4, (y + end) / 2), arrowprops=arrow)
                y = end
            is_last = k == len(steps) - 1
            caption = "Analysed" if is_last else "" if k else step.label
            lines = [f"{step.remaining} {words.subject.many}", *wrapped(caption, 38, 4)]
            y = _box(axes, 0.1, y, 2.6, lines, INK, PALE if is_last else "white")
        height = y + 0.1 + 0.2 * bool(words.caveats)
        axes.set_ylim(height, 0)
        figure.set_size_inches(6.5, height)
        add_caveats(figure, words.caveats)
    return figure


def _box(
    axes: Axes, x: float, y: float, width: float, lines: list[str], edge: str, fill: str
) -> float:
    """Its first line is a count. Returns where the box ends."""
    height = 0.16 * len(lines) + 0.16
    shape = "round,pad=0,rounding_size=0.04"
    axes.add_patch(FancyBboxPatch((x, y), width, height, shape, ec=edge, fc=fill, lw=0.8))
    for k, line in enumerate(lines):
        weight = "normal" if k else "bold"
        axes.text(x + width / 2, y + 0.2 + 0.16 * k, printable(line), ha="center", weight=weight)
    return y + height
