"""The ratio along each spline, in a panel for each model."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from markcox.model.data.terms import Term
from markcox.model.inference.formula_ratios import Comparison
from markcox.model.status import OK, REFERENCE
from markcox.report.wording import Wording, capital, number

from .axes import ratio_axis, say_empty
from .chart import GREY, Chart, colour, line_style, wrapped
from .ratios import series_panels

_FIRM = [OK, REFERENCE]


def spline_chart(ratios: pl.DataFrame, comparisons: Sequence[Comparison], words: Wording) -> Chart:
    """A covariate's panels share their axes, so that its shape can be compared across marks."""
    panels = []
    for term, points in groupby(comparisons, lambda one: one.term):
        subgroups = {one.subgroup: words.subgroup(one.held) for one in points}
        own = ratios.filter(covariate=term.name)
        draw = partial(_draw, term, _in_view(own), words)
        for mark in own["mark"].unique(maintain_order=True):
            model = own.filter(pl.col("mark").eq_missing(mark)).sort("value")
            series = [
                (label, model.filter(pl.col("subgroup").eq_missing(subgroup)))
                for subgroup, label in subgroups.items()
            ]
            title = f"{words.label(term.name)}, at {words.at(mark)}"
            baseline = f"compared with {number(own['reference'][0])}"
            panels += series_panels(title, baseline, series, draw, line_style)
    caption = (
        f"{capital(words.ratio_name)}s along each covariate that has a spline, with pointwise "
        f"{words.level_of_confidence} intervals. The curve is 1 at the reference value, where it "
        "has no interval. The ticks on the lower edge mark the knots."
    )
    if not ratios["status"].is_in(_FIRM).all():
        caption += " A hollow point needs care, and a break has no estimate: see its status."
    return Chart("splines", caption, panels, caveats=words.model_caveats)


def _in_view(ratios: pl.DataFrame) -> np.ndarray:
    """Intervals that rest on few events can be vast, and would flatten all the others."""
    firm = ratios.filter(pl.col("status").is_in(_FIRM)).select("conf_low", "conf_high")
    return np.append(firm.to_numpy(), ratios["hazard_ratio"].to_numpy())


def _draw(
    term: Term, in_view: np.ndarray, words: Wording, series: list[pl.DataFrame], axes: Axes
) -> None:
    ratio_axis(axes, in_view, words)
    for k, rows in enumerate(series):
        x, ratio, low, high = (
            rows.select("value", "hazard_ratio", "conf_low", "conf_high").to_numpy().T
        )
        axes.fill_between(x, low, high, color=colour(k), alpha=0.15, linewidth=0)
        axes.plot(x, ratio, **line_style(k))
        if (weak := ~rows["status"].is_in(_FIRM).to_numpy()).any():
            axes.plot(x[weak], ratio[weak], "o", color=colour(k), mfc="white", markersize=2.5)
    if pl.concat(series)["p_value"].is_null().all():
        say_empty(axes, "Not estimable")
    assert term.spline is not None and term.spline.knots is not None
    knots = [knot for knot in term.spline.knots if x[0] <= knot <= x[-1]]
    axes.vlines(knots, 0, 0.04, color=GREY, linewidth=1.2, transform=axes.get_xaxis_transform())
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel("".join(wrapped(words.label(term.name), 44, 1)))
