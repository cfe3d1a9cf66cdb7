"""Schoenfeld residuals, and where to find each subject's influence."""

from collections.abc import Iterator

import polars as pl

from markcox.model.checks.residuals import schoenfeld
from markcox.report.blocks import Block, Charts, Heading, OutputFile, Paragraph
from markcox.report.figures.residuals import schoenfeld_chart
from markcox.report.results import RunResults


def residuals(results: RunResults) -> Iterator[Block]:
    asked, fit, words = results.study.inference, results.fit, results.wording
    if asked.schoenfeld or asked.influence:
        yield Heading("residuals", "Residuals")
    if asked.schoenfeld:
        smallest = results.published.smallest
        by_model = [
            schoenfeld(fit.data, fit._fit_at(mark)).by_period(smallest, words.confidence)
            for mark in (*fit.settings.marks, None)
        ]
        yield Paragraph(
            f"These show whether a {words.ratio_name} drifts over time. Periods are merged until "
            f"each rests on enough {words.subject.many} in both of the groups compared, so no "
            "point stands for a few people. schoenfeld.csv has every covariate in every model."
        )
        overall = fit.estimates.filter(pl.col("mark").is_null())
        yield Charts([schoenfeld_chart(by_model[-1], overall, results.main_terms, words)])
        yield OutputFile("schoenfeld.csv", pl.concat(by_model))
    if asked.influence:
        yield Paragraph(
            f"Each {words.subject.one}'s influence on each estimate describes one person, so it is "
            "only in patient_level/, in the files whose names start with influence."
        )
