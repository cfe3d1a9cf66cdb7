"""Reads delimited text.

A regular UTF-8 file is copied directly. Any other (another encoding, blank or ragged lines,
mixed line ends) is first rewritten, row for row, as a regular one.
"""

import csv
import io
from collections import deque
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TextIO

import duckdb

from markcox import limits
from markcox.db.engine import file_literal, literal
from markcox.errors import InputError
from markcox.findings import Note

from .encodings import TextFile, inspect_text, is_gzip, open_bytes
from .headers import HEADER_SEARCH_ROWS, extent
from .quick_copy import copy_regular
from .snapshot import FOOTER_ROWS, Request, Snapshot
from .text_layout import TextLayout, find_layout, split_lines, with_doubled_quotes


class _BrokenQuotes(InputError):
    """A quoted cell does not end where a cell should."""


def read_delimited(request: Request) -> list[Snapshot]:
    text = inspect_text(request)
    with _open_text(request, text) as opened:
        layout = find_layout(request, list(islice(opened, HEADER_SEARCH_ROWS)))
    file, ragged, last_cells = request.new_file(), list[int](), dict[int, list[str]]()
    if not _copy_directly(request, text, layout, file):
        regular = request.engine.scratch / "regular.csv"
        try:
            ragged, last_cells = _rewrite(request, text, layout, regular)
        except _BrokenQuotes:  # write.table's way of quoting would explain them
            layout = replace(layout, is_from_write_table=True)
            ragged, last_cells = _rewrite(request, text, layout, regular)
        copy_text(request, regular, TextLayout(",", 0, layout.headers), file)
        regular.unlink()
    assumed = Note(
        code="encoding",
        text=f"{request.label} is not UTF-8, and was read as Windows-1252. If accents look wrong, "
        f"set encoding under {request.section}.",
    )
    return [
        Snapshot(
            request.label,
            file,
            layout.headers,
            first_row=layout.lines_above + 2,
            ragged_rows=ragged,
            last_ragged_cells=last_cells,
            decimal_commas=layout.separator == ";",
            notes=[assumed] if text.is_assumed else [],
        )
    ]


def _open_text(request: Request, text: TextFile) -> TextIO:
    encoding = "utf-8-sig" if text.encoding == "utf-8" else text.encoding
    return io.TextIOWrapper(open_bytes(request.path), encoding, newline="")


def copy_text(request: Request, path: Path, layout: TextLayout, file: Path) -> int:
    """Every cell is text, so that ids and NDCs keep their leading zeros."""
    columns = ", ".join(f"c{i}: 'varchar'" for i in range(len(layout.headers)))
    # Nothing is sniffed, and a line that does not fit is an error, never skipped.
    sql = f"""
        from read_csv(
            {file_literal(path)}, auto_detect = false, strict_mode = true, header = false,
            skip = {layout.lines_above + 1}, columns = {{{columns}}},
            delim = {literal(layout.separator)}, quote = '"', escape = '"',
            compression = '{"gzip" if is_gzip(path) else "none"}',
            max_line_size = {4 * limits.MAX_LINE_BYTES}, hive_partitioning = false
        )
    """
    return request.engine.write(sql, file)


def _copy_directly(request: Request, text: TextFile, layout: TextLayout, file: Path) -> bool:
    """True only if every line became one row, so that none is lost and row numbers are right."""
    if text.lines is None or any("\n" in header for header in layout.headers):
        return False
    expected = text.lines - layout.lines_above - 1
    with open_bytes(request.path) as lines:
        for _ in range(layout.lines_above + 1):
            lines.readline()
        if copy_regular(lines, layout.separator, len(layout.headers), file) == expected:
            return True
    try:  # DuckDB also takes spaces around quotes, and a quote inside a bare cell
        may_help = text.has_quotes and not layout.is_from_write_table
        return may_help and copy_text(request, request.path, layout, file) == expected
    except (duckdb.InvalidInputException, duckdb.ConversionException):
        return False


def _rewrite(
    request: Request, text: TextFile, layout: TextLayout, target: Path
) -> tuple[list[int], dict[int, list[str]]]:
    """Rows with too few or too many cells are left empty.

    Returns the indices of those rows, and the cells of the last few.
    """
    width, named = len(layout.headers), extent(layout.headers)
    ragged, index = [], -1
    last_cells: deque[tuple[int, list[str]]] = deque(maxlen=FOOTER_ROWS)
    with _open_text(request, text) as file, target.open("w", encoding="utf-8", newline="") as out:
        lines = (_without_padding(line) for line in islice(file, layout.lines_above, None))
        if layout.is_from_write_table:
            lines = (with_doubled_quotes(line) for line in lines)
        rows = split_lines(lines, layout.separator, strict=True)
        writer = csv.writer(out, quoting=csv.QUOTE_ALL)
        try:
            next(rows)
            writer.writerow(range(width))
            line = rows.line_num
            for index, row in enumerate(rows):
                if rows.line_num > line + 1 and _is_several_rows(row, layout):
                    raise InputError(
                        f"{request.label}, row {layout.lines_above + index + 2}: a double quote "
                        "opens here and closes on a later row, which would hide the rows between. "
                        "Remove both quotes, or export the file again with its text quoted."
                    )
                line = rows.line_num
                if len(row) != width:
                    if extent(row) and (len(row) < named or extent(row) > width):
                        ragged.append(index)
                        last_cells.append((index, row))
                        row = []
                    row = (row + [""] * width)[:width]
                writer.writerow(row)
        except csv.Error:
            raise _BrokenQuotes(
                f"{request.label}, row {layout.lines_above + index + 3}: a double quote is not "
                "closed, or has text after it. Correct it, or export the file again."
            ) from None
    return ragged, dict(last_cells)


def _is_several_rows(row: list[str], layout: TextLayout) -> bool:
    """Whether each line of this record would be a whole row if its quotes were ignored."""
    lines = layout.separator.join(
        cell if {"\n", "\r"} & set(cell) else "x" for cell in row
    ).splitlines()
    counts = {line.count(layout.separator) for line in lines if line}
    width = len(layout.headers)
    return width > 1 and counts == {width - 1}


def _without_padding(line: str) -> str:
    """Drops DOS's end-of-file mark, and spaces after a line's closing quote."""
    bare = line.rstrip(" \r\n\x1a")
    return bare + "\n" if bare.endswith('"') else line.rstrip("\x1a")
