"""Reads the table of ratios back from a folder of output, of this release or an earlier one."""

import csv
import re
from collections.abc import Collection
from pathlib import Path

import polars as pl

from markcox.report.formats.table import Cell, Row, Table

TABLE_FILE = "supplementary_table.csv"
_FOOTNOTE, _MARKED = re.compile(r"\[([a-z]+)\] (.*)"), re.compile(r"(.*?) ?(?:\[([a-z]+)\])?")


def read_ratios(file: Path, estimates: pl.DataFrame, covariates: Collection[str] = ()) -> Table:
    """The rows of `covariates`, or all. The file has the words, and `estimates` what is bold."""
    with file.open(encoding="utf-8-sig", newline="") as opened:
        (stub, *headings), *lines = csv.reader(opened)
    end = max(k for k, line in enumerate(lines) if any(line[1:])) + 1
    footer = [line[0].strip() for line in lines[end:]]
    footnotes = {found[1]: found[2] for text in footer if (found := _FOOTNOTE.fullmatch(text))}

    def cell(text: str, bold: bool | None) -> Cell:
        found = _MARKED.fullmatch(text)
        assert found
        return Cell(found[1], bool(bold), footnotes.get(found[2]))

    is_bold = (pl.col("conf_low") > 1) | (pl.col("conf_high") < 1)
    coefficients = estimates.group_by("covariate", "level", maintain_order=True).agg(is_bold)
    waiting, rows = iter(coefficients.rows()), []
    heading: list[Row] = []
    for label, *texts in lines[:end]:
        if not any(texts):
            heading = [Row(label.strip())]
            continue
        name, _, bold = next(waiting)
        cells = tuple(cell(text, bold[k // 2]) for k, text in enumerate(texts))
        if name in covariates or not covariates:
            rows += [*heading, Row(label.strip(), cells, indented=label.startswith("  "))]
        heading = []
    columns = []
    for ratio, interval in zip(headings[::2], headings[1::2], strict=True):
        model, _, kind = ratio.strip().rpartition(" ")
        columns += [(model, kind), (model, interval.strip().removeprefix(f"{model} "))]
    notes = tuple(text for text in footer if not _FOOTNOTE.fullmatch(text))
    title = f"Adjusted {'rate' if kind == 'RR' else 'hazard'} ratios"
    return Table(title, stub, tuple(columns), tuple(rows), notes)
