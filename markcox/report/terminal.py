"""Tables in a terminal."""

from io import StringIO

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.padding import Padding
from rich.table import Table as RichTable
from rich.text import Text

from .plain import footer_lines, marked
from .table import Row, Table
from .wording import printable

_LABEL_WIDTH = 24  # what a row's label keeps, however many columns there are
_GUTTER = 3


def print_text(text: str, console: Console, style: str = "") -> None:
    console.print(_text(text, console, style))


def _text(text: str, console: Console, style: str = "") -> Text:
    """Never read as markup; and a redirected Windows console cannot encode most of Unicode."""
    encoded = printable(text).encode(console.encoding, errors="backslashreplace")
    return Text(encoded.decode(console.encoding), style=style)


def print_table(table: Table, console: Console) -> None:
    """One column a group, in as many parts as the terminal's width needs."""
    label = min(_LABEL_WIDTH, max(cell_len(row.full_label) + 2 for row in table.rows))
    widths = [_width(table, group) + _GUTTER for group in table.groups]
    room = console.width - max(label, cell_len(table.stub))
    for part in table.parts(len(widths) if sum(widths) <= room else max(1, room // max(widths))):
        print_text(part.title, console, "bold")
        console.print(_grid(part, console))
        for line in footer_lines(part):
            print_text(line, console, "dim")
        console.print()


def _joined(table: Table, row: Row, group: range) -> str:
    return " ".join(marked(table, row.cells[k]) for k in group).strip() if row.cells else ""


def _heading(table: Table, group: range) -> list[str]:
    first, *others = (table.columns[k] for k in group)
    return [*first[-2:-1], " ".join([first[-1], *(f"({column[-1]})" for column in others)])]


def _width(table: Table, group: range) -> int:
    texts = [*_heading(table, group), *(_joined(table, row, group) for row in table.rows)]
    return max(map(cell_len, texts))


def _grid(table: Table, console: Console) -> RichTable:
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    grid.add_column(_text(table.stub, console), overflow="fold")
    groups = table.groups
    for group in groups:
        heading = Text("\n").join(_text(line, console) for line in _heading(table, group))
        fits = _width(table, group) + _GUTTER + _LABEL_WIDTH <= console.width
        grid.add_column(heading, justify="right", no_wrap=fits, overflow="fold")
    for row in table.rows:
        label = _text(row.full_label, console, "" if row.cells else "bold")
        cells = [
            _text(_joined(table, row, group), console, "bold" * row.cells[group.start].bold)
            for group in (groups if row.cells else ())
        ]
        grid.add_row(Padding(label, (0, 0, 0, 2 * row.indented)), *cells)
    return grid


def as_text(table: Table, width: int = 160) -> str:
    buffer = StringIO()
    print_table(table, Console(file=buffer, width=width, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines()).rstrip()
