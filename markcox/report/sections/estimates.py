"""Every ratio: as a table, against the mark, and as whole curves."""

from collections.abc import Iterator

from markcox.report.blocks import Block, Charts, Heading, OutputFile, Paragraph, in_every_format
from markcox.report.figures.curves import CurveCharts
from markcox.report.figures.ratios import RatioCharts
from markcox.report.results import RunResults


def all_ratios(results: RunResults) -> Iterator[Block]:
    yield Heading("estimates", f"All {results.wording.ratio_name}s")
    yield results.supplementary
    yield OutputFile("estimates.csv", results.estimates)
    yield from in_every_format("supplementary_table", results.supplementary)


def other_covariates(results: RunResults) -> Iterator[Block]:
    """If the main figure was cut short, its covariates are drawn here too, in full."""
    charts = RatioCharts.of(results.fit, results.wording)
    main = charts.main(results.main_terms)
    drawn = results.main_terms if main.shortened() is main else []
    if others := [term for term in results.fit.terms if term not in drawn]:
        yield Heading(
            "ratios", f"The other covariates, by {results.wording.mark.one}", "More figures"
        )
        yield Charts(charts.paged(others))


def curves(results: RunResults) -> Iterator[Block]:
    fit, words, curve = results.fit, results.wording, results.shareable_extras.curve
    if curve is None:
        return
    yield Heading("curves", "The whole curve")
    yield Paragraph(
        f"The main figure's models again, on a finer grid of {words.mark.many}. curve.csv has "
        "every covariate."
    )
    charts = CurveCharts(curve, fit.estimates, fit.data.scale, words)
    yield Charts([charts.curves(results.main_terms).shortened()])
    yield Charts([charts.cumulative(results.main_terms).shortened()])
    yield OutputFile("curve.csv", curve)
