"""What the terminal ends on: who was analysed, what was found, and whether it holds up."""

from dataclasses import dataclass

from markcox.report.blocks import Callout
from markcox.report.formats.table import Row, Table
from markcox.report.results import RunResults
from markcox.report.tables.supplementary import indexed, ratio_cells, ratio_columns

from .highlights import clearest_changes, highlights
from .verdict import verdict

_MOST_ROWS, _MOST_MARKS = 4, 5


@dataclass(frozen=True)
class RunSummary:
    """It can be shared, as the report can."""

    who: str
    found: list[str]
    ratios: Table  # of the first few coefficients
    coefficients: int
    verdict: Callout
    warnings: list[str]


def summarise_run(results: RunResults) -> RunSummary:
    published, words = results.published, results.wording
    start = f" of {published.attrition[0].remaining}" * (len(published.attrition) > 1)
    who = (
        f"Analysed: {'about ' * (published.rounding > 1)}{published.subjects}{start} "
        f"{words.subject.many}, with {published.events} {words.event.many}"
        f"{' (synthetic data)' * words.synthetic}."
    )
    return RunSummary(
        who=who,
        found=highlights(results, most_named=3)[:1],
        ratios=_first_ratios(results),
        coefficients=sum(len(term.compared_levels) for term in results.fit.terms),
        verdict=verdict(results),
        warnings=published.warnings,
    )


def _first_ratios(results: RunResults) -> Table:
    """Those that change most clearly with the mark, and then those of the main figure."""
    fit, words = results.fit, results.wording
    chosen = list(clearest_changes(results))
    chosen += [(term, level) for term in results.main_terms for level in term.compared_levels]
    every = sorted(fit.settings.marks)
    steps = (round(k * (len(every) - 1) / (_MOST_MARKS - 1)) for k in range(_MOST_MARKS))
    marks = [*(every[k] for k in dict.fromkeys(steps) if every), None]
    found = indexed(fit.estimates, "covariate", "level", "mark")
    rows = [
        Row(
            words.coefficient(term.name, level),
            tuple(c for mark in marks for c in ratio_cells(found[term.name, level, mark], words)),
            detail=words.baseline(term),
        )
        for term, level in list(dict.fromkeys(chosen))[:_MOST_ROWS]
    ]
    title = f"Adjusted {words.ratio_name}s"
    return Table(title, "Covariate", ratio_columns(marks, words), tuple(rows))
