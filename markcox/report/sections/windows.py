"""Which events each model uses, and how its bandwidth was chosen."""

from collections.abc import Iterator

from markcox.report.blocks import Block, Charts, Heading, OutputFile, Paragraph
from markcox.report.figures.design import criterion_chart, windows_chart
from markcox.report.results import RunResults
from markcox.report.tables.inference import windows_table


def windows(results: RunResults) -> Iterator[Block]:
    fit, published, words = results.fit, results.published, results.wording
    yield Heading("windows", "Windows and bandwidths")
    yield Paragraph(
        f"The model at one {words.mark.one} uses the {words.event.many} whose {words.mark.many} "
        "are near it, and gives the nearest the most weight. The bandwidth says how near."
    )
    yield Charts([windows_chart(fit, published.smallest, words)])
    yield windows_table(fit, published, words)
    if fit.bandwidth_criterion is not None:
        yield Charts([criterion_chart(fit.bandwidth_criterion, fit.settings.bandwidth, words)])
        yield OutputFile("bandwidth_criterion.csv", fit.bandwidth_criterion)
