"""The whole curve of each effect, and its running total."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from scipy.special import ndtri

from markcox.model.data.scale import MarkScale
from markcox.model.data.terms import Term
from markcox.model.status import OK
from markcox.report.wording import Wording, capital

from .axes import mark_axis, ratio_axis, say_empty
from .chart import GREY, INK, Chart, colour, line_style
from .ratios import compared_with, level_series, series_panels


@dataclass(frozen=True)
class CurveCharts:
    curve: pl.DataFrame
    estimates: pl.DataFrame
    scale: MarkScale
    words: Wording

    def curves(self, terms: Sequence[Term]) -> Chart:
        """One panel per coefficient, since two levels' bands would hide each other."""
        words = self.words
        panels = []
        for term in terms:
            overall = level_series(self.estimates, term, words)
            for one, (_, rows) in zip(level_series(self.curve, term, words), overall, strict=True):
                draw = partial(self._draw_curve, rows["hazard_ratio"].to_numpy()[-1])
                panels += series_panels(
                    words.label(term.name), compared_with(term, words), [one], draw
                )
        caption = (
            f"{capital(words.ratio_name)}s along the range of {words.mark.many}. The darker band "
            f"is the {words.level_of_confidence} interval at each {words.mark.one}. The lighter "
            f"one holds the whole curve at once, so it is the one to use when looking for the "
            f"{words.mark.many} at which an effect shows. The dashed line is the "
            "non-mark-specific estimate."
        )
        return Chart("curves", caption, panels, caveats=words.model_caveats)

    def cumulative(self, terms: Sequence[Term]) -> Chart:
        words, panels = self.words, []
        for term in terms:
            panels += series_panels(
                words.label(term.name),
                compared_with(term, words),
                level_series(self.curve, term, words),
                self._draw_cumulative,
                line_style,
            )
        caption = (
            f"Each log {words.ratio_name}, added up from the lowest {words.mark.one}, with "
            f"pointwise {words.level_of_confidence} intervals. A flat line is no effect, a "
            f"straight one is the same effect at every {words.mark.one}, and a bend is a change."
        )
        return Chart("cumulative", caption, panels, caveats=words.model_caveats)

    def _marks(self, axes: Axes) -> np.ndarray:
        x = self.scale.to_unit(self.curve["mark"].unique().sort().to_numpy())
        margin = 0.03 * np.ptp(x) or 0.05
        axes.set_xlim(x[0] - margin, x[-1] + margin)
        mark_axis(axes, self.scale, self.words, self.estimates["mark"].drop_nulls().unique().sort())
        return x

    def _draw_curve(self, overall: float, series: list[pl.DataFrame], axes: Axes) -> None:
        (rows,), x = series, self._marks(axes)
        bands = rows.select("band_low", "band_high", "conf_low", "conf_high").to_numpy().T
        for low, high in (bands[:2], bands[2:]):
            axes.fill_between(x, low, high, color=colour(0), alpha=0.17, linewidth=0)
        ratio, firm = rows["hazard_ratio"].to_numpy(), (rows["status"] == OK).to_numpy()
        axes.plot(x, ratio, color=colour(0))
        if not firm.all():
            axes.plot(x[~firm], ratio[~firm], "o", color=colour(0), mfc="white", markersize=3)
        axes.axhline(overall, color=GREY, linewidth=0.9, linestyle="--")
        ratio_axis(
            axes, [overall, *ratio, *(bands[:, firm] if firm.any() else bands).flat], self.words
        )
        if np.isnan(ratio).all():
            say_empty(axes, "Not estimable")

    def _draw_cumulative(self, series: list[pl.DataFrame], axes: Axes) -> None:
        x, z = self._marks(axes), ndtri(1 - self.words.alpha / 2)
        for k, rows in enumerate(series):
            total, error = rows.select("cumulative", "cumulative_std_error").to_numpy().T
            axes.plot(x, total, **line_style(k))
            low, high = total - z * error, total + z * error
            axes.fill_between(x, low, high, color=colour(k), alpha=0.12, linewidth=0)
        axes.axhline(0, color=INK, linewidth=0.8, linestyle=":")
        if pl.concat(series)["cumulative"].is_null().all():
            say_empty(axes, "Not estimable")
        axes.locator_params(axis="y", nbins=5)
        axes.set_ylabel("Cumulative coefficient")
