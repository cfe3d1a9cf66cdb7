"""A file whose columns have no meaning yet, and what each of them looks like."""

import re
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import polars as pl

from markcox.db.engine import Engine, name
from markcox.errors import Problems
from markcox.ingest.locate import matching_files
from markcox.ingest.readers.formats import read_file
from markcox.ingest.readers.snapshot import Request
from markcox.ingest.tables.assemble import assemble
from markcox.ingest.values.dates import looks_like_date
from markcox.ingest.values.numbers import looks_numeric
from markcox.ingest.values.words import without_missing
from markcox.study.sources import Source

SHARED_BY = 11  # patients, as the small-cell rule has it
_SAMPLE = 20_000  # rows
_PACKED_DATE = r"^(19|2\d)\d\d(0[1-9]|1[0-2])[0-3]\d(\.0)?$"
_DAY_COUNT = r"^[1-9]\d{4}(\.\d+)?$"


class ColumnSample:
    def __init__(self, header: str, cells: pl.Series, source: Source) -> None:
        self.header = header
        self.words = re.sub(r"[\W_]+", " ", header).strip()
        self.cells = without_missing(
            cells.str.strip_chars().replace("", None), source, is_text=False
        )
        self.filled = self.cells.count() / max(len(cells), 1)
        self._counted = self.cells.drop_nulls().rename("text").value_counts(sort=True, name="rows")
        self.distinct = self._counted.height

    def is_named(self, pattern: str) -> bool:
        return re.search(pattern, self.words) is not None

    def share(self, test: Callable[[pl.Series], pl.Series], most: int = _SAMPLE) -> float:
        """Of the filled cells, among the `most` commonest values."""
        text, rows = self._counted.head(most)
        return int(rows.filter(test(text)).sum()) / int(rows.sum()) if len(rows) else 0

    def matching(self, pattern: str) -> float:
        return self.share(lambda text: text.str.contains(pattern))

    @cached_property
    def is_number(self) -> bool:
        return self.share(looks_numeric) > 0.9

    @cached_property
    def is_date(self) -> bool:
        if self.share(looks_like_date, 300) > 0.9 or self.matching(_PACKED_DATE) > 0.9:
            return True
        return self.is_named(r"date|dt\b") and self.matching(_DAY_COUNT) > 0.9


class UserFile:
    def __init__(self, engine: Engine, path: Path, label: str) -> None:
        self.path, self.source = path, Source(path=path.absolute())
        snapshots = [
            snapshot
            for file in matching_files(label, path.absolute())
            for snapshot in read_file(
                Request(engine, label, self.source, file, file.name, [], engine.scratch)
            )
        ]
        self.table = assemble(engine, label, self.source, (), snapshots, engine.scratch, Problems())
        cells = ", ".join(f"{name(column)}::varchar" for column in self.table.columns)
        sample = engine.frame(f"select {cells} from {self.table.raw()} limit {_SAMPLE}")
        self.columns = [
            ColumnSample(header, cells, self.source)
            for header, cells in zip(self.table.columns, sample, strict=True)
        ]
