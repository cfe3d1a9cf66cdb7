"""Stops at a row that cannot be read or, where the study allows, sets it aside in the open."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from markcox.db.engine import name
from markcox.errors import refusal
from markcox.storage.frames import write_safe_csv

from .parsing import Fault
from .source_table import ROW_ID, SourceTable
from .totals import NOT_A_RECORD

RAGGED = "too few or too many cells"
MISCOUNTED = "this footer counts more rows than the file has"


def set_aside_unreadable(
    table: SourceTable, faults: Sequence[Fault], into: Path, is_subtotal: str
) -> dict[str, int]:
    """Excludes empty rows, subtotals and unreadable rows, and returns their counts by reason."""
    engine = table.engine
    cells = [name(column) for column in table.columns]
    # The first cell rules out nearly every row, cheaply.
    is_empty = f"trimmed({cells[0]}) is null and trimmed(concat({', '.join(cells)})) is null"
    if not table.ids.height:  # or else an empty row is among the faults, for its missing id
        faults = [
            *faults,
            Fault("", "empty", "", f"select {ROW_ID} from {table.kept()} where {is_empty}"),
        ]
    if not faults:
        return {}
    listed = " union all ".join(
        f"select {ROW_ID}, {number} as fault from ({fault.row_ids})"
        for number, fault in enumerate(faults)
    )
    # A ragged row is stored empty, so only its own fault tells it from an empty one.
    of_whole_rows = [-1, *(n for n, f in enumerate(faults) if f.reason in (RAGGED, MISCOUNTED))]
    engine.rows(
        f'create or replace table faulty as select {ROW_ID}, {is_subtotal} as "a subtotal", '
        f'case when "first fault" in {of_whole_rows} or not ({is_empty} or {is_subtotal}) '
        'then "first fault" end as "its fault" '
        f'from (select {ROW_ID}, min(fault) as "first fault" from ({listed}) group by all) '
        f"join {table.raw()} using ({ROW_ID})"
    )
    found = engine.rows(
        f'select "its fault", count(*), min({ROW_ID}) from faulty '
        'where "its fault" is not null group by all order by 3'
    )
    unreadable = [(faults[fault], rows, first) for fault, rows, first in found]
    empty, subtotals = engine.rows(
        'select count(*) filter (not "a subtotal"), count(*) filter ("a subtotal") from faulty '
        'where "its fault" is null'
    )[0]
    if unreadable:
        share = sum(rows for _, rows, _ in unreadable) / (table.row_count - empty)
        if share > table.source.max_unreadable:
            raise refusal([_message(table, fault, first) for fault, _, first in unreadable])
        _write_rows(table, faults, into)
    table.exclude(f"select {ROW_ID} from faulty")
    counts = {_describe(fault): rows for fault, rows, _ in unreadable}
    return dict(sorted(counts.items())) | {"Empty row": empty, NOT_A_RECORD: subtotals}


def _describe(fault: Fault) -> str:
    return f"Unreadable: {f'{fault.column} is ' if fault.column else ''}{fault.reason}"


def _message(table: SourceTable, fault: Fault, row_id: int) -> str:
    label, row = table.locate(row_id)
    what = f", {fault.column}: this is {fault.reason}" if fault.column else f": {fault.reason}"
    if table.source.max_unreadable:
        cure = "More rows are unreadable than max_unreadable allows. Correct them, "
        cure += f"{fault.cure}or raise it"
    else:
        cure = f"Correct it, {fault.cure}or allow a share of such rows with max_unreadable"
    return f"{label}, row {row}{what}. {cure} under {table.section}."


def _write_rows(table: SourceTable, faults: Sequence[Fault], into: Path) -> None:
    rows = table.engine.frame(
        f'select {ROW_ID}, "its fault", columns(* exclude ({ROW_ID}, "its fault", "a subtotal"))'
        "::varchar "
        f'from faulty join {table.raw()} using ({ROW_ID}) where "its fault" is not null order by 1'
    )
    places = pl.DataFrame(
        [
            (*table.locate(row_id), faults[fault].column, faults[fault].reason)
            for row_id, fault in rows.select("row id", "its fault").rows()
        ],
        schema=["in file", "at row", "in column", "what is wrong"],
        orient="row",
    )
    cells = rows.drop("row id", "its fault")
    write_patient_level(places.hstack(cells), into, f"unreadable_{table.name}.csv")


def write_patient_level(frame: pl.DataFrame, into: Path, file_name: str) -> None:
    folder = into / "patient_level"
    folder.mkdir(mode=0o700, exist_ok=True)
    write_safe_csv(frame, folder / file_name)
