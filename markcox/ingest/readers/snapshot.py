"""What every reader is asked, and what it hands back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from markcox.db.engine import Engine
from markcox.findings import Note
from markcox.study.sources import Source

from .headers import Wanted


@dataclass(frozen=True)
class Request:
    engine: Engine
    name: str  # of the source
    source: Source
    path: Path
    label: str  # of the file, for messages
    wanted: Wanted
    folder: Path  # for the snapshots

    @property
    def section(self) -> str:
        return f"[sources.{self.name}]"

    def new_file(self) -> Path:
        return self.folder / f"{self.engine.new_name(self.name)}.parquet"


@dataclass(frozen=True)
class Snapshot:
    """One file, sheet or query result, copied to Parquet row for row.

    It is read once, so every later pass is quick and sees the same data.
    """

    label: str
    file: Path
    headers: Sequence[str]
    first_row: int = 1  # the number that a spreadsheet would show beside the first row of data
    ragged_rows: Sequence[int] = ()  # from 0; stored empty
    decimal_commas: bool = False  # whether anything, such as semicolons, suggests them
    notes: list[Note] = field(default_factory=list)


class AbsentTable(Exception):
    """A database lacks the table that was asked for."""

    def __init__(self, tables: list[str]) -> None:
        self.tables = tables
