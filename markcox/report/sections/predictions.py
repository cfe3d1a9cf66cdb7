"""What the model expects of the study's profiles."""

from collections.abc import Iterator

from markcox.report.blocks import Block, Bullets, Charts, Heading, OutputFile, Paragraph
from markcox.report.figures.predictions import prediction_charts
from markcox.report.results import RunResults
from markcox.report.tables.inference import prediction_table
from markcox.report.text.highlights import profile_sentences


def next_event(results: RunResults) -> Iterator[Block]:
    words, extras = results.wording, results.shareable_extras
    if extras.probabilities is None:
        return
    yield Heading("prediction", "Predictions")
    yield Paragraph(
        f"What the model expects of one gap, for {words.subject.many} with these profiles. Any "
        "other covariate is at its reference level, or for a number at its median. The "
        "predictions have no intervals, and have not been checked against new data."
    )
    yield Bullets(profile_sentences(results))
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
