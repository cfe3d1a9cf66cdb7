"""Applies the pharmacy's rules: what was voided, revised, reversed, repeated or for an animal."""

from pathlib import Path

import polars as pl

from markcox.db.engine import Engine, packaged_sql
from markcox.findings import Note, QualityCheck
from markcox.ingest.tables.roles import FILLS
from markcox.ingest.tables.source_table import (
    ROW_ID,
    ROWS_PER_PART,
    SourceTable,
    raw_cell,
    with_absent_roles,
)
from markcox.ingest.values.words import IS_ANIMAL, decode, folded, missing_words

SHARES_FILE = "fill_shares.parquet"
_RULES = ("revisions", "cancellations", "reported_twice", "partial_reversals")  # in this order
_ESSENTIALS = ["patient_id", "fill_date", "product", "quantity", "ome", "status"]
_DETAILS = [
    "rx_number",
    "pharmacy",
    "prescriber",
    "specialty",
    "days_supply",
    "refill_number",
    "partial_fill",
]
_CODES = [role.name for role in FILLS if role.kind == "code"]


def define_reported_fills(fills: SourceTable) -> None:
    words = missing_words(fills.source, is_text=False)
    fills.engine.set_variables(
        missing_codes=sorted(word.upper() for word in words),
        has_own_missing_codes=bool(fills.source.missing),
    )
    typed = with_absent_roles(fills.typed(as_they_are=_CODES), fills.columns, FILLS)
    fills.engine.step("reported_fills", typed=typed)


def exclude_animals(fills: SourceTable) -> int:
    count = 0
    for column in [column for column in ("species", "specialty") if column in fills.columns]:
        distinct = fills.distinct([raw_cell(column)])
        text = distinct.values["k0"]
        if column == "species":
            is_animal = decode(text, IS_ANIMAL)
        else:
            words = folded(text).str.replace_all(r"\.|\bvet\.? (affairs|admin|center)", "")
            is_animal = words.str.contains(r"veterinar|\b(vet|dvm|vmd)\b")
        if is_animal.any():
            count += fills.exclude(fills.rows_with(distinct, is_animal.fill_null(False)))
    return count


def apply_corrections(fills: SourceTable, into: Path) -> tuple[dict[str, int], list[QualityCheck]]:
    """Sets rows aside, and stores the share that stands of any fill whose amount has changed."""
    engine = fills.engine
    engine.store("shortlist", _shortlist(engine))
    engine.set_variables(rows_per_file=ROWS_PER_PART)
    engine.step("suspect_fills")
    if len(parts := fills.layout.parts) > 1:
        common = [column for column in _DETAILS if all(column in part.cells for part in parts)]
        engine.step("overlapping_extracts", compared=", ".join(_ESSENTIALS + common))
    for rule in _RULES:
        engine.step(rule)
    fills.exclude("select row_id from suspects where set_aside is not null")
    engine.write(
        f'select row_id as {ROW_ID}, share as "its share" from standing '
        "where share is distinct from 1",
        into / SHARES_FILE,
    )
    set_aside = engine.rows(
        "select set_aside::varchar, count(*) from suspects where set_aside is not null "
        "group by 1 order by 1"
    )
    return dict(set_aside), _checks(fills)


def _shortlist(engine: Engine) -> pl.DataFrame:
    """The rows that repeat another, or whose prescription has a correction."""
    rows = engine.frame(packaged_sql("fill_hashes"))
    ordered = rows["content"].to_numpy(writable=True)
    ordered.sort()
    repeated = pl.Series(ordered[1:][ordered[1:] == ordered[:-1]])
    corrected = rows["prescription"].filter(rows["corrects"])
    is_repeated = pl.col("content").is_in(repeated.implode())
    is_corrected = pl.col("prescription").is_in(corrected.implode())
    return rows.lazy().filter(is_repeated | is_corrected).select("row id").collect()


def _rows_where(fills: SourceTable, column: str, condition: str) -> int:
    """From the column's lookup, which saves a pass over the rows."""
    values = fills.lookup_of(column)
    sql = f"select coalesce(sum(rows), 0) from {values} where {column} {condition}"
    return fills.engine.value(sql) if values else 0


def doubtful_voids(fills: SourceTable) -> list[Note]:
    """A status such as "reversed" can mark a row in place, or stand for a later reversal."""
    count = fills.engine.value(
        "select count(*) from suspects as void "
        "where set_aside = 'A void that matches no fill' and is_numbered and exists ("
        "from standing as fill where fill.patient_id = void.patient_id "
        "and fill.prescription = void.prescription and fill.amount = void.amount "
        "and fill.fill_date < void.fill_date)"
    )
    note = Note(
        code="doubtful_voids",
        text="{count} voids match no fill on their own day, so an earlier fill of the same "
        "prescription and amount still counts. If they are meant to cancel it, give their status "
        f'the meaning "reversal" in status_codes under {fills.section}.',
        count=count,
    )
    return [note] if count else []


def _checks(fills: SourceTable) -> list[QualityCheck]:
    reduced, disputed, summed = fills.engine.rows(
        "select count(*) filter (share < 1), count(*) filter (share is null), "
        "count(*) filter (not is_numbered) - count(distinct "
        "(patient_id, fill_date, product, quantity, ome)) filter (not is_numbered) from standing"
    )[0]
    partial = max(
        _rows_where(fills, "partial_fill", "> 0"), _rows_where(fills, "status", "= 'partial'")
    )
    counts = {
        "partial_fills": ("Partial fills, each counted on its own day", partial),
        "partly_reversed": ("Fills reduced by a reversal", reduced),
        "conflicting_revisions": ("Fills whose revisions disagree, so of unknown dose", disputed),
        "equal_fills_summed": ("Repeats on one day with no prescription number, summed", summed),
    }
    return [
        QualityCheck(code=code, label=label, count=count, total=fills.row_count)
        for code, (label, count) in counts.items()
        if count
    ]
