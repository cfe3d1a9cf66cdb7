"""The run's warnings, and what became of each source's rows."""

from collections.abc import Iterator

from markcox.report.blocks import Block, Bullets, Heading, OutputFile, Paragraph
from markcox.report.results import RunResults
from markcox.report.tables.quality import quality_tables


def data_quality(results: RunResults) -> Iterator[Block]:
    published, words = results.published, results.wording
    yield Heading("quality", "Data quality and warnings", "Warnings")
    yield (
        Bullets(published.warnings) if published.warnings else Paragraph("There were no warnings.")
    )
    if published.warnings and words.mark.one != "mark":
        yield Paragraph(
            f"Here the subjects are {words.subject.many}, the events are {words.event.many}, and "
            f"the marks are {words.mark.many}.",
            quiet=True,
        )
    for name, table in quality_tables(published, words).items():
        yield table
        yield OutputFile(f"{name}.csv", table)
