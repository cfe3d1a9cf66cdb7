"""How a fit shows itself in Python. The analyst holds the data, so no count is suppressed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import polars as pl

from ..errors import InputError, did_you_mean
from ..model.terms import Term
from .supplementary import supplementary_table
from .table import Table
from .wording import Wording, listed, number, trimmed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..model import Extras, Fit


def _wording(fit: "Fit") -> Wording:
    return Wording(confidence=fit.settings.confidence)


def table(fit: "Fit") -> Table:
    return supplementary_table(fit.estimates, fit.terms, _wording(fit))


def _described(fit: "Fit") -> Table:
    """The table, with what was fitted above it and the warnings below."""
    counts, settings, scale = fit.counts, fit.settings, fit.problem.scale
    widths = [trimmed(width, 3) for width in fit.windows["bandwidth"].drop_nulls()]
    title = (
        f"Mark-specific proportional hazards: {counts.subjects:,} subjects, "
        f"{counts.events:,} events"
    )
    method = (
        f"Degree {settings.degree}, {settings.kernel} kernel. Marks from {number(scale.low)} to "
        f"{number(scale.high)}, {settings.transform} transform. Bandwidth: "
        f"{listed(widths[:1] if len(set(widths)) == 1 else widths) or 'none'}."
    )
    found = table(fit)
    warnings = (f"Warning: {note}" for note in fit.warnings)
    return replace(found, title=title, notes=(method, *found.notes, *warnings))


def summary(fit: "Fit") -> str:
    return repr(_described(fit))


def html(fit: "Fit") -> str:
    return _described(fit)._repr_html_()


def _chosen(fit: "Fit", covariates: str | Sequence[str] | None) -> list[Term]:
    by_name = {term.name: term for term in fit.terms}
    names = [covariates] if isinstance(covariates, str) else covariates or list(by_name)
    for name in names:
        if name not in by_name:
            hint = did_you_mean(name, by_name) or f" It has {listed(by_name)}."
            raise InputError(f"covariates: '{name}' is not in this fit.{hint}")
    return [by_name[name] for name in names]


def plot(fit: "Fit", covariates: str | Sequence[str] | None = None) -> "Figure":
    from .chart import draw
    from .ratio_charts import RatioCharts

    charts = RatioCharts(fit.estimates, fit.problem.scale, _wording(fit))
    return draw(charts.main(_chosen(fit, covariates)))


def plot_curve(
    fit: "Fit", curve: pl.DataFrame, covariates: str | Sequence[str] | None = None
) -> "Figure":
    from .chart import draw
    from .curve_charts import CurveCharts

    charts = CurveCharts(curve, fit.estimates, fit.problem.scale, _wording(fit))
    return draw(charts.curves(_chosen(fit, covariates)))


def plot_prediction(fit: "Fit", extras: "Extras") -> "Figure":
    from .chart import draw
    from .prediction_charts import prediction_charts

    charts = prediction_charts(extras, fit.problem.scale, _wording(fit))
    if not charts:
        raise InputError("profiles: nothing can be predicted. The status in predict() says why.")
    return draw(replace(charts[0], panels=[panel for chart in charts for panel in chart.panels]))
