"""Ratios against the mark, a panel for each covariate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.markers import CARETDOWN, CARETUP

from markcox.model.data.scale import MarkScale
from markcox.model.data.terms import Term
from markcox.model.status import OK
from markcox.report.wording import Wording, capital, number

from .axes import label_marks, ratio_axis, say_empty, spaced_ticks
from .chart import MOST_SERIES, PALE, Chart, Panel, colour, legend_columns, point_style

if TYPE_CHECKING:
    from markcox.model.fitted import FittedModel

PANELS_PER_FIGURE = 12
_MOST_ERROR_BARS = 40  # in one panel; beyond this they merge, so intervals become ribbons
_OVERALL = 1.2  # where the non-mark-specific model stands, with the marks from 0 to 1


Series = list[tuple[str, pl.DataFrame]]  # a label, and one coefficient's rows


def compared_with(term: Term, words: Wording) -> str:
    if term.reference is None:
        return words.baseline(term)
    return f"compared with {words.level(term.name, term.reference)}{words.where(term)}"


def level_series(frame: pl.DataFrame, term: Term, words: Wording) -> Series:
    return [
        (words.level(term.name, level or ""), of_coefficient(frame, term.name, level))
        for level in term.compared_levels
    ]


def series_panels(
    title: str,
    baseline: str,
    series: Series,
    draw: Callable[[list[pl.DataFrame], Axes], None],
    style: Callable[[int], dict[str, Any]] = point_style,
) -> list[Panel]:
    """Spreads the series over as few panels as there are colours and room in the legend for."""
    if len(series) == 1:
        label, rows = series[0]
        subtitle = f"{label}, {baseline}" if label else capital(baseline)
        return [Panel(title, partial(draw, [rows]), subtitle)]
    most = MOST_SERIES if legend_columns([label for label, _ in series]) > 1 else MOST_SERIES - 2
    n_panels = -(-len(series) // most)
    groups = np.array_split(np.arange(len(series)), n_panels)
    return [
        Panel(
            title + f" ({part} of {n_panels})" * (n_panels > 1),
            partial(draw, [series[i][1] for i in group]),
            capital(baseline),
            [(series[i][0], style(k)) for k, i in enumerate(group)],
        )
        for part, group in enumerate(groups, start=1)
    ]


def of_coefficient(frame: pl.DataFrame, name: str, level: str | None) -> pl.DataFrame:
    """Its rows by ascending mark, with the non-mark-specific model last."""
    wanted = (pl.col("covariate") == name) & pl.col("level").eq_missing(level)
    return frame.filter(wanted).sort("mark", nulls_last=True)


@dataclass(frozen=True)
class RatioCharts:
    estimates: pl.DataFrame
    scale: MarkScale
    words: Wording

    @classmethod
    def of(cls, fit: "FittedModel", words: Wording) -> Self:
        return cls(fit.estimates, fit.data.scale, words)

    def main(self, terms: Sequence[Term]) -> Chart:
        return Chart(
            "main_figure",
            self._caption(terms),
            self.panels(terms),
            caveats=self.words.model_caveats,
        )

    def paged(self, terms: Sequence[Term]) -> list[Chart]:
        """The panels of `terms`, split into figures that each fit a page."""
        panels = self.panels(terms)
        pages = [
            panels[k : k + PANELS_PER_FIGURE] for k in range(0, len(panels), PANELS_PER_FIGURE)
        ]
        return [
            Chart(
                f"hazard_ratios_{k}", self._caption(terms), page, caveats=self.words.model_caveats
            )
            for k, page in enumerate(pages, start=1)
        ]

    def panels(self, terms: Sequence[Term]) -> list[Panel]:
        words, draw = self.words, partial(draw_ratios, self.scale, self.words)
        return [
            panel
            for term in terms
            for panel in series_panels(
                words.label(term.name),
                compared_with(term, words),
                level_series(self.estimates, term, words),
                draw,
            )
        ]

    def _caption(self, terms: Sequence[Term]) -> str:
        words = self.words
        above, below = (
            ("more often", "less often") if words.method == "rates" else ("sooner", "later")
        )
        caption = (
            f"Adjusted {words.ratio_name}s of {words.event.one} at each {words.mark.one}, with "
            f"{words.level_of_confidence} confidence intervals. Above the dotted line, "
            f"{words.event.many} of that {words.mark.one} come {above}; below it, {below}. The "
            f"shaded column is the non-mark-specific model, which ignores the {words.mark.one}."
        )
        plotted = self.estimates.filter(pl.col("covariate").is_in([term.name for term in terms]))
        shown = plotted.drop_nulls("hazard_ratio")
        if (shown["status"] != OK).any():
            caption += " A hollow point needs care: see its footnote in the table."
        if len(shown) < len(plotted):
            caption += " What could not be estimated has no point."
        return caption


def draw_ratios(scale: MarkScale, words: Wording, series: list[pl.DataFrame], axes: Axes) -> None:
    """Every series has the same ascending marks, and then the non-mark-specific model."""
    marks = series[0]["mark"].drop_nulls().to_numpy()
    unit = scale.to_unit(marks)
    places = (unit - unit[0]) / np.ptp(unit) if len(unit) > 1 else np.full(len(unit), 0.5)
    ribbons = len(marks) * len(series) > _MOST_ERROR_BARS or len(marks) > 15
    dodge = np.clip(0.75 * np.diff(places).min(initial=1) / len(series), 0.012, 0.03)
    everything = pl.concat(series)
    # Intervals that rest on few events can be vast, and would flatten all the others.
    ends = pl.col("conf_low", "conf_high")
    tamed = pl.when(pl.col("status") == OK).then(ends).otherwise(ends.clip(0.1, 10))
    ratio_axis(axes, everything.select("hazard_ratio", tamed).to_numpy(), words)
    for k, rows in enumerate(series):
        shift = k - (len(series) - 1) / 2
        x = np.append(places + shift * dodge * (not ribbons), _OVERALL + shift * 0.028)
        _draw_series(axes, x, rows, k, ribbons)
    if everything["hazard_ratio"].is_null().all():
        say_empty(axes, "Not estimable")
    axes.axvspan(_OVERALL - 0.1, _OVERALL + 0.1, color=PALE, linewidth=0, zorder=0)
    axes.set_xlim(-0.1, _OVERALL + 0.1)
    spaced_ticks(axes, [(_OVERALL, "Any"), *zip(places, map(number, marks), strict=True)])
    label_marks(axes, scale, words)


def _draw_series(axes: Axes, x: np.ndarray, rows: pl.DataFrame, k: int, ribbons: bool) -> None:
    ratio, low, high = rows.select("hazard_ratio", "conf_low", "conf_high").to_numpy().T
    firm = (rows["status"] == OK).to_numpy()
    is_overall = np.arange(len(x)) == len(x) - 1
    axes.plot(x[:-1], ratio[:-1], color=colour(k), linewidth=0.9, alpha=0.9 if ribbons else 0.45)
    if ribbons:
        axes.fill_between(x[:-1], low[:-1], high[:-1], color=colour(k), alpha=0.15, linewidth=0)
    has_bar = is_overall if ribbons else np.isfinite(ratio)
    axes.vlines(x[has_bar], low[has_bar], high[has_bar], color=colour(k), linewidth=1.1)
    bottom, top = axes.get_ylim()
    for beyond, edge, arrow in ((low < bottom, bottom, CARETDOWN), (high > top, top, CARETUP)):
        if (cut := x[beyond & has_bar]).size:
            axes.plot(cut, [edge] * cut.size, marker=arrow, ls="", color=colour(k), clip_on=False)
    size = 2.5 if ribbons else 4
    for chosen, face in ((firm, colour(k)), (~firm, "white")):
        if chosen.any():
            axes.plot(x[chosen], ratio[chosen], **point_style(k), mfc=face, markersize=size)
