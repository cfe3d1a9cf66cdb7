"""Tells a file's format from its first bytes, and hands it to the reader for that format."""

import shutil
from collections.abc import Callable

import polars as pl

from markcox.errors import InputError
from markcox.study.sources import CopiedSource

from .databases import read_duckdb, read_sqlite
from .delimited import read_delimited
from .snapshot import Request, Snapshot
from .statistical import STATISTICAL_SUFFIXES, read_statistical
from .workbooks import read_workbook


def read_file(request: Request) -> list[Snapshot]:
    return _reader(request)(request)


def _reader(request: Request) -> Callable[[Request], list[Snapshot]]:
    with request.path.open("rb") as file:
        start = file.read(16)
    if request.path.suffix.lower() in STATISTICAL_SUFFIXES:
        return read_statistical
    if start.startswith(b"PAR1"):
        return _read_parquet
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook
    if start.startswith(b"SQLite format 3\0"):
        return read_sqlite
    if start[8:12] == b"DUCK" and b"\0" in start:
        return read_duckdb
    return read_delimited


def _read_parquet(request: Request) -> list[Snapshot]:
    file = request.new_file()
    shutil.copyfile(request.path, file)
    try:
        with file.open("rb") as opened:
            headers = list(pl.read_parquet_schema(opened))
    except pl.exceptions.PolarsError:
        raise InputError(
            f"{request.label}: this Parquet file is cut short or damaged. Copy it again."
        ) from None
    if isinstance(request.source, CopiedSource):
        # A database's rows come in no order, so none of them is a footer.
        label = request.source.label(request.name)
        return [Snapshot(label, file, headers, may_have_footer=False)]
    return [Snapshot(request.label, file, headers)]
