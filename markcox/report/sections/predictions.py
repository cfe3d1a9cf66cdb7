"""What the model expects of the study's profiles."""

from collections.abc import Iterator

from markcox.report.blocks import Block, Bullets, Charts, Heading, OutputFile, Paragraph, Subheading
from markcox.report.figures.predictions import prediction_charts
from markcox.report.results import RunResults
from markcox.report.tables.inference import prediction_table
from markcox.report.text.highlights import profile_sentences

from .totals import expected_totals


def profiles(results: RunResults) -> Iterator[Block]:
    words, extras = results.wording, results.shareable_extras
    if results.study.prediction is None:
        return
    yield Heading("prediction", "Predictions")
    yield Paragraph(
        f"What the model expects of {words.subject.many} with these profiles. Any other covariate "
        "is at its reference level, or for a number at its median. The predictions have not been "
        "checked against new data."
    )
    yield Bullets(profile_sentences(results))
    yield from expected_totals(results)
    if words.method == "rates":
        yield Subheading(f"When {words.event.many} come, and at which {words.mark.many}")
    else:
        yield Subheading(f"The next {words.event.one}")
    if words.method == "conditional":
        yield Paragraph("These are for the first gap, unless a profile sets event_number.")
    if extras.probabilities is not None:
        yield prediction_table(extras.probabilities, words)
    for chart in prediction_charts(extras, results.fit.data.scale, words):
        yield Charts([chart])
    frames = {
        "prediction.csv": extras.probabilities,
        "incidence.csv": extras.incidence,
        "mark_density.csv": extras.mark_density,
        "baseline_hazard.csv": extras.baseline_hazard,
    }
    yield from (OutputFile(name, frame) for name, frame in frames.items() if frame is not None)
