"""The descriptive table of the subjects analysed."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import polars as pl

from markcox.privacy.counts import Published
from markcox.privacy.disclosure import WITHHELD, CountRange
from markcox.privacy.level_counts import NO_YES, described_terms
from markcox.report.formats.table import Cell, Row, Table
from markcox.report.wording import Wording, capital, listed, rounded, trimmed

if TYPE_CHECKING:
    from markcox.model.fitted import FittedModel

_HIDDEN = Cell(str(WITHHELD))


def descriptive_table(fit: "FittedModel", published: Published, words: Wording) -> Table:
    subjects, names = fit.data.table.subjects, [term.name for term in described_terms(fit)]
    rows = [row for name in names for row in _covariate_rows(subjects[name], published, words)]
    changing = [words.label(name) for name in names if name in fit.data.changing]
    at_first_gap = f"Values at the first gap are shown for what changes later: {listed(changing)}."
    rows += _follow_up_rows(fit, published.smallest, words)
    counts = [count for levels in published.levels.values() for count in levels.values()]
    counts += [WITHHELD for row in rows if _HIDDEN in row.cells]
    return Table(
        title=f"Characteristics of the {words.subject.many} analysed",
        stub="Characteristic",
        columns=((f"N = {published.subjects}".replace("= <", "< "),),),
        rows=tuple(rows),
        notes=(
            "Values are n (%) unless stated. SD: standard deviation. IQR: first and third "
            "quartiles.",
            *[at_first_gap] * bool(changing),
            *["These values are not weighted."] * bool(fit.settings.weights),
            *["Imputed values are those of the first imputation."] * bool(fit.settings.imputation),
            *published.explain(*counts),
            *words.caveats,
        ),
    )


def count_cell(count: CountRange, total: CountRange) -> Cell:
    share = count.share_of(total)
    return Cell(f"{count} ({share})" if share else str(count))


def _covariate_rows(values: pl.Series, published: Published, words: Wording) -> Iterator[Row]:
    name, total = values.name, published.subjects
    label, levels = words.label(name), published.levels.get(name)
    if levels is None:
        yield Row(f"{label}, mean (SD)", (_mean(values, published.smallest),))
    elif tuple(levels) == NO_YES and not words.level_labels.get(name):
        yield Row(label, (count_cell(levels["Yes"], total),))
    else:
        yield Row(label)
        for level, count in levels.items():
            yield Row(words.level(name, level), (count_cell(count, total),), indented=True)


def _mean(values: pl.Series, smallest: int) -> Cell:
    """The mean and SD, unless they would reveal a small count.

    Together with N, they determine the counts of up to three distinct values. They also show when
    only a few subjects differ from the rest.
    """
    counts = sorted(values.unique_counts())
    unusual = len(values) - counts[-1]
    if (len(counts) <= 3 and counts[0] < smallest) or 0 < unusual < smallest:
        return _HIDDEN
    numbers = values.to_numpy()
    spread = numbers.std(ddof=1) if len(values) > 1 else 0
    return Cell(f"{rounded(numbers.mean())} ({rounded(spread)})")


def _follow_up_rows(fit: "FittedModel", smallest: int, words: Wording) -> list[Row]:
    gaps, subject = fit.data.table.gaps, words.subject.one
    one, many = words.event.one, words.event.many
    per_subject = gaps.group_by("index").agg(pl.sum("event"))["event"]
    marks = pl.Series(fit.data.events.mark).drop_nans()
    unit = f", {words.time_unit}" if words.time_unit else ""
    mark_unit = f", {words.mark_unit}" if words.mark_unit else ""
    measures = {
        f"{capital(many)} per {subject}": per_subject,
        f"Gap before each {one}{unit}": gaps.filter("event")["gap"],
        f"Any gap, censored ones included{unit}": gaps["gap"],
        f"{capital(words.mark.one)} of each {one}{mark_unit}": marks,
    }
    return [
        Row(f"{capital(many)} and gaps, median (IQR)"),
        *(
            Row(label, (_quartiles(values, smallest),), indented=True)
            for label, values in measures.items()
        ),
    ]


def _quartiles(values: pl.Series, smallest: int) -> Cell:
    if len(values) < smallest:
        return _HIDDEN
    low, median, high = (trimmed(values.quantile(q, "linear") or 0) for q in (0.25, 0.5, 0.75))
    return Cell(f"{median} ({low}, {high})")
