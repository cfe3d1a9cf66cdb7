"""Reads SAS, Stata and SPSS files, with value labels in place of their codes."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from markcox.errors import InputError

from .snapshot import Request, Snapshot

STATISTICAL_SUFFIXES = {".sas7bdat", ".xpt", ".dta", ".sav", ".zsav", ".por"}
_CARD = 80  # bytes: a SAS transport file is a stack of punched cards
_START_OF_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:V8| {2}) {3}HEADER RECORD!{7} *(\d{0,15})")


def read_statistical(request: Request) -> list[Snapshot]:
    try:
        from polars_readstat import ScanReadstat, scan_readstat
    except ImportError:
        raise InputError(
            f"{request.label}: reading SAS, Stata and SPSS files needs the stats-files extra. "
            "Run `pip install polars-readstat`."
        ) from None
    if request.path.suffix.lower() == ".xpt" and _count_data_sets(request.path) > 1:
        raise InputError(f"{request.label}: this holds several data sets. Export each to a file.")
    file = request.new_file()
    try:
        rows = scan_readstat(str(request.path), value_labels_as_strings=True, preserve_order=True)
        headers = rows.collect_schema().names()
        rows.sink_parquet(file)
        metadata = ScanReadstat(str(request.path)).metadata
    except OSError:
        raise
    except (Exception, pl.exceptions.PanicException):  # the reader's errors have no common type
        raise InputError(
            f"{request.label}: this cannot be read as a {request.path.suffix} file. It may be cut "
            "short or damaged. Copy it again, or export it as CSV."
        ) from None
    read = pl.scan_parquet(file, glob=False).select(pl.len()).collect().item()
    if not _is_whole(request.path, metadata, read):
        raise InputError(f"{request.label}: this file is cut short or damaged. Copy it again.")
    return [Snapshot(request.label, file, headers)]


def _is_whole(path: Path, metadata: Mapping[str, Any], rows: int) -> bool:
    """The reader hands back whatever rows it finds, so we look at how the file should end."""
    size = path.stat().st_size
    match path.suffix.lower():
        case ".xpt":
            return _is_whole_transport(path, metadata["row_length"], rows)
        case ".sas7bdat":
            pages = metadata["page_count"] * metadata["page_size"]
            return size >= metadata["header_length"] + pages
        case ".dta" if metadata["version"] >= 117:
            return b"</stata_dta>" in _ending(path, _CARD)
        case ".por":
            return _ending(path, 2 * _CARD).rstrip(b" \r\n\x1a").endswith(b"Z")
    return rows >= (metadata.get("row_count") or 0)


def _is_whole_transport(path: Path, row_length: int, rows: int) -> bool:
    """It ends with a whole card, and with only padding after the last whole row."""
    size = path.stat().st_size
    with path.open("rb") as file:
        cards = iter(lambda: file.read(_CARD), b"")
        header = next(filter(None, map(_START_OF_ROWS.match, cards)), None)
        spare = (size - file.tell()) % max(row_length, 1)
    if header is None or size % _CARD or spare >= _CARD or _ending(path, spare).strip(b" \0"):
        return False
    return rows >= int(header[1] or 0)  # only version 8 gives the number of rows


def _count_data_sets(path: Path) -> int:
    """The reader would take a second data set's bytes for more rows of the first."""
    with path.open("rb") as file:
        blocks = iter(lambda: file.read(_CARD * 2**16), b"")
        return sum(block.count(b"HEADER RECORD*******MEMB") for block in blocks)


def _ending(path: Path, length: int) -> bytes:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - length, 0))
        return file.read()
