"""Tables of windows, tests, contrasts and the proportional hazards check."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import polars as pl

from markcox.model.data.terms import Term
from markcox.privacy.counts import Published
from markcox.report.formats.table import Cell, Row, Table
from markcox.report.wording import Wording, capital, number, p_value, trimmed

from .supplementary import (
    Record,
    coefficient_rows,
    flag,
    indexed,
    not_estimable,
    ratio_cells,
    ratio_headings,
)

if TYPE_CHECKING:
    from markcox.model.fitted import FittedModel

P_HEADINGS = ("p", "Adjusted p")


def windows_table(fit: "FittedModel", published: Published, words: Wording) -> Table:
    rows = []
    for window in fit.windows.drop_nulls("mark").iter_rows(named=True):
        events = published.window_events[window["mark"]]
        span = f"{trimmed(window['low'])} to {trimmed(window['high'])}"
        texts = (trimmed(window["bandwidth"], 3), span, str(events))
        rows.append(Row(words.model(window["mark"]), tuple(map(Cell, texts))))
    headings = ("Bandwidth", words.mark_axis, capital(words.event.many))
    return Table(
        title="What each model's window holds",
        stub="Model",
        columns=tuple((text,) for text in headings),
        rows=tuple(rows),
        notes=(
            f"Bandwidths are on the scale where the range of {words.mark.many} is 1.",
            *published.explain(*published.window_events.values()),
            *words.caveats,
        ),
    )


def _p_cell(record: Record, column: str, words: Wording) -> Cell:
    p = record[column]
    if p is None:
        return not_estimable(record["status"])
    return Cell(p_value(p), p < words.alpha, flag(record["status"], words), p)


def p_cells(record: Record, words: Wording) -> list[Cell]:
    raw = _p_cell(record, "p_value", words)
    if raw.number is None:
        return [raw, Cell()]
    return [Cell(raw.text, number=raw.number), _p_cell(record, "p_adjusted", words)]


def adjusted_note(words: Wording) -> str:
    return f"Adjusted p allows for the number of such tests; it is bold if under {words.alpha:g}."


def tests_table(tests: pl.DataFrame, terms: Sequence[Term], words: Wording) -> Table:
    found = indexed(tests, "covariate", "hypothesis")
    questions = {
        "no_effect": f"Any effect, at some {words.mark.one}?",
        "constant": f"Does it vary with {words.mark.one}?",
    }
    rows = [
        Row(
            words.label(term.name),
            tuple(c for key in questions for c in p_cells(found[term.name, key], words)),
        )
        for term in terms
    ]
    return Table(
        title="Tests of each covariate, over all of its levels",
        stub="Covariate",
        columns=tuple((question, p) for question in questions.values() for p in P_HEADINGS),
        rows=tuple(rows),
        notes=(adjusted_note(words), *words.model_notes),
    )


def trends_table(tests: pl.DataFrame, words: Wording) -> Table:
    ways = {"increasing": "rising", "decreasing": "falling"}
    rows = [
        Row(
            words.coefficient(trend["covariate"], trend["level"]),
            tuple(p_cells(trend, words)),
            detail=ways[trend["hypothesis"]],
        )
        for trend in tests.filter(pl.col("hypothesis").is_in(list(ways))).iter_rows(named=True)
    ]
    return Table(
        title=f"One-sided tests of a trend with {words.mark.one}",
        stub=capital(words.ratio_name),
        columns=tuple((heading,) for heading in P_HEADINGS),
        rows=tuple(rows),
        notes=(adjusted_note(words), *words.model_notes),
    )


def contrasts_table(contrasts: pl.DataFrame, terms: Sequence[Term], words: Wording) -> Table:
    pairs = contrasts.select("from_mark", "to_mark").unique(maintain_order=True).rows()
    found = indexed(contrasts, "from_mark", "to_mark", "covariate", "level")

    def cells(*key: str | None) -> list[Cell]:
        return [c for pair in pairs for c in ratio_cells(found[(*pair, *key)], words, "ratio")]

    note = (
        f"Ratio: the {words.ratio_name} at the first {words.mark.one} named, divided by that at "
        "the second. Bold: its interval excludes 1 (not adjusted for multiple comparisons)."
    )
    return Table(
        title=f"How each {words.ratio_name} changes between two {words.mark.many}",
        stub="Covariate",
        columns=tuple(
            (words.with_unit(f"{number(end)} against {number(start)}"), heading)
            for start, end in pairs
            for heading in ratio_headings(words, "Ratio")
        ),
        rows=tuple(coefficient_rows(terms, words, cells)),
        notes=(note, *words.model_notes),
    )


def hazards_table(check: pl.DataFrame, words: Wording) -> Table:
    marks = check["mark"].unique(maintain_order=True).to_list()
    names = sorted(check["covariate"].unique(maintain_order=True), key=lambda name: bool(name))
    found = indexed(check, "covariate", "mark")
    rows = [
        Row(
            "All together" if name is None else words.label(name),
            tuple(_p_cell(found[name, mark], "p_value", words) for mark in marks),
        )
        for name in names
    ]
    note = (
        f"Bold: p < {words.alpha:g}. These are not adjusted, so about "
        f"{100 * words.alpha:.3g}% are bold by chance even where {words.hazard}s are proportional."
    )
    return Table(
        title=f"P-values of the check of proportional {words.hazard}s",
        stub="Covariate",
        columns=tuple((words.model(mark),) for mark in marks),
        rows=tuple(rows),
        notes=(note, *words.model_notes),
    )
