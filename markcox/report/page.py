"""Gathers what report.html shows. Each figure's files are written as it is drawn."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from markcox.report.figures.chart import BROAD, Chart, save_chart, save_figure
from markcox.report.figures.curves import CurveCharts
from markcox.report.figures.predictions import prediction_charts
from markcox.report.figures.ratios import RatioCharts
from markcox.report.tables.descriptive import descriptive_table
from markcox.report.tables.quality import attrition_table, quality_tables
from markcox.report.tables.supplementary import supplementary_table
from markcox.report.text.highlights import (
    hazards_verdict,
    highlights,
    highlights_table,
    profile_sentences,
)
from markcox.report.text.methods import methods

from .figures import design as design_charts
from .results import RunResults
from .tables import inference as inference_tables


@dataclass(frozen=True)
class Drawn:
    caption: str
    panels: list[str]  # <svg> elements
    is_broad: bool


class Page:
    def __init__(self, results: RunResults, figures: Path) -> None:
        self._results, self._figures = results, figures
        fit, published, words = results.fit, results.published, results.wording
        self.highlights = highlights(results)
        self.highlights_table = highlights_table(results)
        self.profiles = profile_sentences(results)
        self.methods = methods(results)
        self.supplementary = supplementary_table(fit.estimates, fit.terms, words)
        self.descriptive = descriptive_table(fit, published, words)
        self.attrition = attrition_table(published, words)
        self.quality = quality_tables(published, words)
        self.windows = inference_tables.windows_table(fit, published, words)
        self.provenance = _provenance(results.provenance)
        self._draw_fit()
        self._add_extras()

    def _drawn(self, *charts: Chart) -> Drawn:
        """Several files can be one figure in the report."""
        vector_format = self._results.study.report.vector_format
        panels = [svg for one in charts for svg in save_chart(one, self._figures, vector_format)]
        return Drawn(charts[0].caption, panels, charts[0].width == BROAD)

    def _draw_fit(self) -> None:
        results = self._results
        fit, published, words = results.fit, results.published, results.wording
        ratios = RatioCharts(fit.estimates, fit.data.scale, words)
        main = ratios.main(results.main_terms)
        self.main_figure = self._drawn(main.shortened())
        is_whole = main.shortened() is main
        others = [term for term in fit.terms if not (is_whole and term in results.main_terms)]
        self.other_ratios = self._drawn(*ratios.paged(others)) if others else None
        self.marks = self._drawn(design_charts.windows_chart(fit, published.smallest, words))
        self.criterion = None
        if fit.bandwidth_criterion is not None:
            rule = fit.settings.bandwidth
            chart = design_charts.criterion_chart(fit.bandwidth_criterion, rule, words)
            self.criterion = self._drawn(chart)
        figure = design_charts.attrition_figure(published, words)
        save_figure(figure, self._figures / "attrition", results.study.report.vector_format)

    def _add_extras(self) -> None:
        results = self._results
        fit, extras, words = results.fit, results.shareable_extras, results.wording
        self.curves, self.tests = [], []
        if extras.curve is not None:
            charts = CurveCharts(extras.curve, fit.estimates, fit.data.scale, words)
            made = charts.curves(results.main_terms), charts.cumulative(results.main_terms)
            self.curves = [self._drawn(chart.shortened()) for chart in made]
        if extras.tests is not None:
            self.tests.append(inference_tables.tests_table(extras.tests, fit.terms, words))
            self.tests.append(inference_tables.trends_table(extras.tests, words))
        if extras.contrasts is not None:
            self.tests.append(inference_tables.contrasts_table(extras.contrasts, fit.terms, words))
        self.tests = [table for table in self.tests if table.rows]
        self.hazards = self.hazards_verdict = self.prediction = None
        if extras.hazards_check is not None:
            self.hazards = inference_tables.hazards_table(extras.hazards_check, words)
            self.hazards_verdict = hazards_verdict(extras.hazards_check, words)
        if extras.probabilities is not None:
            self.prediction = inference_tables.prediction_table(extras.probabilities, words)
        charts_made = prediction_charts(extras, fit.data.scale, words)
        self.prediction_figures = [self._drawn(chart) for chart in charts_made]


def _provenance(manifest: Mapping[str, Any]) -> list[tuple[str, str]]:
    packages = ", ".join(f"{name} {v}" for name, v in manifest.get("packages", {}).items())
    facts = [
        ("Made", manifest.get("created")),
        ("markcox", manifest.get("markcox_version")),
        ("Packages", packages),
        *(
            (one["path"], f"{one['bytes']:,} bytes; SHA-256 {one['sha256']}")
            for one in manifest.get("inputs", ())
        ),
    ]
    return [(name, str(value)) for name, value in facts if value]
