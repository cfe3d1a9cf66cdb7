"""Tables as CSV and as Markdown."""

import csv
import re
from pathlib import Path

from .table import Cell, Table
from .wording import printable


def marked(table: Table, cell: Cell) -> str:
    """A cell's text with its footnote's letter, where there are no superscripts."""
    return f"{cell.text} [{table.marker(cell)}]".lstrip() if cell.footnote else cell.text


def footer_lines(table: Table) -> list[str]:
    return [f"[{letter}] {text}" if letter else text for letter, text in table.footer]


def flat_headings(table: Table) -> list[str]:
    return [" ".join(filter(None, column[-2:])) for column in table.columns]


def write(table: Table, path: Path) -> None:
    lines = [[table.stub, *flat_headings(table)]]
    for row in table.rows:
        label = "  " * row.indented + row.full_label
        lines.append([label, *(marked(table, cell) for cell in row.cells)])
    lines += [[line] for line in footer_lines(table)]
    # Without the byte-order mark, Excel on Windows reads the file in the local code page.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(
            [*map(_inert, line), *[""] * (len(lines[0]) - len(line))] for line in lines
        )


def _inert(text: str) -> str:
    """After a space, a spreadsheet takes what looks like a formula as text."""
    text = printable(text)
    return f" {text}" if text.startswith(("=", "+", "-", "@")) else text


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|#&$~!:@])", r"\\\1", printable(text))


def markdown(table: Table) -> str:
    def line(texts: list[str]) -> str:
        return f"| {' | '.join(texts)} |"

    def styled(text: str, bold: bool) -> str:
        return f"**{escape_markdown(text.strip())}**" if bold and text else escape_markdown(text)

    lines = [
        f"### {escape_markdown(table.title)}",
        "",
        line([escape_markdown(text) for text in (table.stub, *flat_headings(table))]),
        line([":--", *["--:"] * len(table.columns)]),
    ]
    for row in table.rows:
        label = "&emsp;" * row.indented + styled(row.full_label, bold=not row.cells)
        cells = [styled(marked(table, cell), cell.bold) for cell in row.cells]
        lines.append(line([label, *(cells or [""] * len(table.columns))]))
    return "\n\n".join(["\n".join(lines), *map(escape_markdown, footer_lines(table))]) + "\n"
