"""The sentences of the methods section about splines, interactions, weights and imputations."""

from collections.abc import Iterator

from markcox.report.results import RunResults
from markcox.report.wording import listed, number


def adjustments(results: RunResults) -> Iterator[str]:
    fit, words = results.fit, results.wording
    for term in fit.terms:
        if term.spline is not None:
            yield (
                f"“{words.label(term.name)}” entered as a natural cubic spline with knots at "
                f"{listed(map(number, term.spline.knots or ()))}, and its ratios are against "
                f"{term.reference}."
            )
    if interactions := [f"“{words.label(term.name)}”" for term in fit.terms if term.parts]:
        yield (
            f"The model had the interaction{'s' * (len(interactions) > 1)} {listed(interactions)}, "
            "and ratios within subgroups were computed from its coefficients and their covariance."
        )
    if fit.settings.weights:
        yield (
            f"Each {words.subject.one} was weighted by “{words.label(fit.settings.weights)}”, and "
            "the variance takes those weights as known. Counts and descriptive statistics are "
            "not weighted."
        )
        if fit.counts.zero_weights:
            yield "Those with a weight of 0 were excluded."
