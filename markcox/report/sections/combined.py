"""Questions about several covariates at once: weighted sums, joint tests and the covariance."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from markcox.model.data.terms import Term
from markcox.report.blocks import Block, Heading, OutputFile, Paragraph, in_every_format
from markcox.report.formats.table import Row, Table
from markcox.report.results import RunResults
from markcox.report.tables.inference import P_HEADINGS, adjusted_note, p_cells
from markcox.report.tables.supplementary import indexed, ratio_cells, ratio_columns, ratio_notes
from markcox.report.wording import Wording, listed, number, printable


def several_covariates(results: RunResults) -> Iterator[Block]:
    extras, words, asked = results.extras, results.wording, results.study.inference
    if extras.combinations is None and extras.joint_tests is None and extras.covariance is None:
        return
    yield Heading("combined", "Several covariates together")
    if extras.combinations is not None:
        table = _combinations_table(
            extras.combinations, asked.combinations, results.fit.terms, words
        )
        yield table
        yield OutputFile("combinations.csv", extras.combinations)
        yield from in_every_format("combinations_table", table)
    if extras.joint_tests is not None:
        yield _joint_tests_table(extras.joint_tests, asked.joint_tests, words)
        yield OutputFile("joint_tests.csv", extras.joint_tests)
    if extras.covariance is not None:
        yield Paragraph("covariance.csv has the covariance of each model's coefficients.")
        yield OutputFile("covariance.csv", extras.covariance)


def _combinations_table(
    combinations: pl.DataFrame,
    weights: Mapping[str, Mapping[str, Any]],
    terms: Sequence[Term],
    words: Wording,
) -> Table:
    marks = combinations["mark"].unique(maintain_order=True).to_list()
    found = indexed(combinations, "combination", "mark")
    rows = [
        Row(
            printable(name),
            tuple(c for mark in marks for c in ratio_cells(found[name, mark], words, "ratio")),
        )
        for name in weights
    ]
    meanings = (
        f"{printable(name)}: the log ratio is {_formula(given, terms, words)}."
        for name, given in weights.items()
    )
    return Table(
        title=f"Combined {words.ratio_name}s at each {words.mark.one}",
        stub="Combination",
        columns=ratio_columns(marks, words),
        rows=tuple(rows),
        notes=(*meanings, *ratio_notes(words)),
    )


def _formula(weights: Mapping[str, Any], terms: Sequence[Term], words: Wording) -> str:
    """Such as “Race: Black” minus 2 times “Age”."""
    by_name, text = {term.name: term for term in terms}, ""
    for name, given in weights.items():
        term = by_name[name]
        pairs = [(term.compared_levels[0], given)]
        if isinstance(given, Mapping):
            pairs = [(term.level_of(level), weight) for level, weight in given.items()]
        for level, weight in pairs:
            times = "" if abs(weight) == 1 else f"{number(abs(weight))} times "
            unit = "" if term.per == 1 else f" ({words.baseline(term)})"
            sign = "minus" if weight < 0 else "plus"
            text += f" {sign} {times}“{words.coefficient(name, level)}”{unit}"
    return text.removeprefix(" plus").strip()


def _joint_tests_table(
    tests: pl.DataFrame, groups: Mapping[str, Sequence[str]], words: Wording
) -> Table:
    found, mark = indexed(tests, "group", "hypothesis"), words.mark.one
    questions = {
        "no_effect": f"Any effect, at some {mark}?",
        "constant": f"Does any vary with {mark}?",
        "no_overall_effect": f"Any effect, ignoring the {mark}?",
    }
    rows = [
        Row(
            printable(name),
            tuple(cell for key in questions for cell in p_cells(found[name, key], words)),
        )
        for name in groups
    ]
    members = (
        f"{printable(name)}: {listed(map(words.label, names))}." for name, names in groups.items()
    )
    return Table(
        title="Joint tests of several covariates",
        stub="Group",
        columns=tuple((question, p) for question in questions.values() for p in P_HEADINGS),
        rows=tuple(rows),
        notes=(*members, adjusted_note(words), *words.model_notes),
    )
