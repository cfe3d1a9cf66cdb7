"""Hands a table to the writer for a file's suffix."""

from importlib import import_module
from pathlib import Path

from markcox.errors import InputError

from .table import Table

# By suffix: the module whose `write(table, path)` makes that file. Some are slow to import.
_WRITERS = {"csv": "plain", "html": "html", "tex": "latex", "docx": "word", "xlsx": "excel"}
FORMATS = tuple(_WRITERS)


def save_table(table: Table, path: Path) -> None:
    writer = _WRITERS.get(path.suffix[1:].lower())
    if writer is None:
        raise InputError(f"{path.name}: end the name with one of .{', .'.join(FORMATS)}.")
    import_module(f".{writer}", __package__).write(table, path)
