"""Applies the pharmacy's rules: what was voided, revised, reversed, repeated or for an animal."""

from pathlib import Path

from markcox.db.engine import read_parquet
from markcox.findings import Note, QualityCheck
from markcox.ingest.tables.roles import FILLS
from markcox.ingest.tables.source_table import (
    ROW_ID,
    ROWS_PER_PART,
    SourceTable,
    with_absent_roles,
)
from markcox.ingest.values.words import missing_words

_CORRECTIONS_FILE = "fill_corrections.parquet"
_STEPS = (
    "shortlist",
    "suspects",
    "overlapping_extracts",
    "revisions",
    "cancellations",
    "reported_twice",
    "partial_reversals",
    "fill_corrections",
)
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
_STANDING = "(from after_partial_reversals where is_fill and set_aside is null)"
_CODES = [role.name for role in FILLS if role.kind == "code"]


def define_source_fills(fills: SourceTable) -> None:
    words = missing_words(fills.source, is_text=False)
    fills.engine.set_variables(
        fill_columns=fills.columns,
        missing_codes=sorted(word.upper() for word in words),
        has_own_missing_codes=bool(fills.source.missing),
    )
    typed = with_absent_roles(fills.typed(as_they_are=_CODES), fills.columns, FILLS)
    fills.engine.define("source_fills", typed)


def define_corrected_fills(fills: SourceTable, ingested: Path) -> None:
    """Makes `corrected_fills`, from what `apply_corrections` stored in an earlier stage."""
    define_source_fills(fills)
    fills.engine.define("fill_corrections", read_parquet(ingested / _CORRECTIONS_FILE))
    fills.engine.step("reported_fills")
    fills.engine.step("corrected_fills")


def apply_corrections(fills: SourceTable, into: Path) -> tuple[dict[str, int], list[QualityCheck]]:
    """Stores which rows do not stand as reported, and counts those set aside by reason."""
    engine, parts = fills.engine, fills.layout.parts
    shared = [column for column in _DETAILS if all(column in part.cells for part in parts)]
    engine.set_variables(
        rows_per_file=ROWS_PER_PART,
        has_several_files=len(parts) > 1,
        shared_columns=_ESSENTIALS + shared,
    )
    engine.step("reported_fills")
    for step in _STEPS:
        engine.step(step)
    engine.write(f"from fill_corrections order by {ROW_ID}", into / _CORRECTIONS_FILE)
    set_aside = engine.rows(
        "select set_aside, count(*) from after_partial_reversals where set_aside is not null "
        "group by 1 order by 1"
    )
    return dict(set_aside), _checks(fills)


def _rows_where(fills: SourceTable, column: str, condition: str) -> int:
    """From the column's lookup, which saves a pass over the rows."""
    values = fills.lookup_of(column)
    sql = f"select coalesce(sum(rows), 0) from {values} where {column} {condition}"
    return fills.engine.value(sql) if values else 0


def doubtful_voids(fills: SourceTable) -> list[Note]:
    """A status such as "reversed" can mark a row in place, or stand for a later reversal."""
    count = fills.engine.value(
        "select count(*) from after_partial_reversals as void "
        "where set_aside = 'A void that matches no fill' and is_numbered and exists ("
        f"from {_STANDING} as fill where fill.patient_id = void.patient_id "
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
        "(patient_id, fill_date, product, quantity, ome)) filter (not is_numbered) "
        f"from {_STANDING}"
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
