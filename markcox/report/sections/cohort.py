"""Who was excluded, and who was analysed."""

from collections.abc import Iterator

from markcox.report.blocks import (
    AttritionDiagram,
    Block,
    Heading,
    OutputFile,
    Paragraph,
    in_every_format,
)
from markcox.report.figures.attrition import attrition_sketch
from markcox.report.results import RunResults
from markcox.report.tables.descriptive import descriptive_table
from markcox.report.tables.quality import attrition_table


def subjects(results: RunResults) -> Iterator[Block]:
    published, words = results.published, results.wording
    yield Heading("cohort", "Who was studied")
    attrition = attrition_table(published, words)
    if len(published.attrition) > 1:
        caption = f"{attrition.title}. {' '.join(attrition.notes)}"
        yield AttritionDiagram(published.attrition, caption)
    else:
        yield Paragraph(f"Every {words.subject.one} in the data was analysed.")
    yield OutputFile("attrition.csv", attrition)
    yield OutputFile("attrition", attrition_sketch(published, words))
    yield (descriptive := descriptive_table(results.fit, published, words))
    yield from in_every_format("descriptive_table", descriptive)
