"""What the report opens with. It has no heading, and stands before the table of contents."""

from collections.abc import Iterator

from markcox.report.blocks import Block, Charts, Paragraph, Subheading
from markcox.report.figures.ratios import RatioCharts
from markcox.report.results import RunResults
from markcox.report.text.highlights import highlights, highlights_table


def main_result(results: RunResults) -> Iterator[Block]:
    words = results.wording
    yield Charts([RatioCharts.of(results.fit, words).main(results.main_terms).shortened()])
    yield Paragraph(
        f"A hazard ratio compares how quickly two otherwise similar {words.subject.many} have "
        f"their next {words.event.one}. At 1.5, {words.event.many} of that {words.mark.one} come "
        "at one and a half times the rate; at 1, there is no difference. These are associations, "
        "and need not be causes."
    )
    if sentences := highlights(results):
        yield Subheading("What the tests found")
        yield Paragraph(" ".join(sentences))
        if table := highlights_table(results):
            yield table
