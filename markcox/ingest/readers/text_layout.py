"""Works out a text file's separator and header from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import polars as pl

from markcox import limits
from markcox.errors import InputError
from markcox.ingest.values.dates import looks_like_date

from .headers import count_wanted, extent, find_header, header_names, unique_names
from .snapshot import Request

if TYPE_CHECKING:
    from _csv import Reader

_SEPARATORS = ",;\t|*^~"
csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_BYTES))


@dataclass(frozen=True)
class TextLayout:
    separator: str
    lines_above: int  # how many lines, such as titles, come before the header
    headers: list[str]
    is_from_write_table: bool = False  # R's, which writes a quote inside a cell as \"


def split_lines(lines: Iterable[str], separator: str, strict: bool = False) -> "Reader":
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ", strict=strict)


def _record_from(lines: list[str], start: int, separator: str) -> list[str]:
    """Read afresh from each line, so that a stray quote in a title cannot swallow the header."""
    try:
        return next(split_lines(lines[start:], separator))
    except csv.Error:
        return []


def find_layout(request: Request, lines: list[str]) -> TextLayout:
    separator = request.source.separator or _find_separator(request, lines)
    rows = [_record_from(lines, start, separator) for start in range(len(lines))]
    index = find_header(rows, request.wanted)
    if index is None:
        raise InputError(f"{request.label}: this file is empty. Export it again.")
    headers = header_names(request.label, rows[index])
    unique_names(request.label, headers)  # refuses too many columns, before any is read
    if _has_row_names(headers, _records(lines[index + 1 :], separator)):
        return TextLayout(separator, index, ["", *headers], is_from_write_table=True)
    return TextLayout(separator, index, headers, is_from_write_table=separator == " ")


def _find_separator(request: Request, lines: list[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # Excel's hint
        return declared[1]

    @cache
    def evidence(separator: str) -> tuple[int, int, int]:
        rows = [_record_from(lines, start, separator) for start in range(len(lines))]
        widths = Counter(len(row) for row in rows if row)
        width, agreeing = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        named = max((count_wanted(row, request.wanted) for row in rows), default=0)
        return named, agreeing * (width > 1), width

    best = max(_SEPARATORS, key=evidence)
    # Spaces are common inside cells, so only a header can show that they separate them.
    named = evidence(best)[0]
    names_more = named < len(request.wanted) and evidence(" ")[0] > max(named, 1)
    is_quoted_by_r = bool(lines and re.fullmatch(r'"[^"]*"( "[^"]*")+\s*', lines[0]))
    return " " if names_more or is_quoted_by_r else best


def with_doubled_quotes(line: str) -> str:
    return line.replace('\\"', '""')


def _records(lines: list[str], separator: str) -> list[list[str]]:
    """Stops at a record that `lines` holds only part of."""
    records: list[list[str]] = []
    with suppress(csv.Error):
        for record in split_lines(map(with_doubled_quotes, lines), separator, strict=True):
            records += [record] if extent(record) else []
    return records


def _has_row_names(headers: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """R's write.table starts every row with a name, and gives that column no header."""
    if {len(row) for row in rows} != {len(headers) + 1}:
        return False
    if len({row[0] for row in rows} - {""}) < len(rows):
        return False
    # The spare cell could as well be the last one, so we see where the dates are.
    dated = [i for i, header in enumerate(headers) if "date" in header.lower()]
    cells = ([row[i + shift] for row in rows for i in dated] for shift in (0, 1))
    in_place, moved = (looks_like_date(pl.Series(c, dtype=pl.String)).sum() for c in cells)
    return moved > in_place if moved != in_place else any(row[-1].strip() for row in rows)
