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
    if others := fit.data.other_imputations:
        yield (
            f"The model was fitted to each of {len(others) + 1} imputations, with the same coding "
            "and with windows chosen on the first. Estimates were pooled by Rubin's rules, with "
            "Barnard and Rubin's degrees of freedom, and any tests of several coefficients by the "
            "D2 rule of Li, Meng, Raghunathan and Rubin. Counts and descriptive statistics are "
            "those of the first imputation."
        )
