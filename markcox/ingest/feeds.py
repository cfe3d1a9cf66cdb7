"""How a file of fills writes its corrections: its codes, claim ids and processing dates."""

from dataclasses import dataclass, field

import polars as pl

from markcox.db.engine import name
from markcox.findings import Note
from markcox.ingest.readers.headers import find_column
from markcox.ingest.tables.parsing import distinct_values, parse
from markcox.ingest.tables.source_table import ROW_ID, SourceTable
from markcox.ingest.values.ambiguity import Ambiguous
from markcox.ingest.values.placeholders import find_placeholders
from markcox.ingest.values.words import decode, without_missing

# These two are not roles, so that they reach a study's own SQL as they were written.
_SPELLINGS = {
    "claim_id": ("claim_id", "claim_number"),
    "processed_date": ("processed_date", "processing_date", "process_date", "date_processed"),
}


@dataclass
class FeedReading:
    """What was learnt about the file before any row was corrected."""

    claim_columns: dict[str, str]  # the file's column for claim_id, and for processed_date
    has_bare_codes: bool = False  # 1 or 2 as a status, which nothing has explained
    partial_fills: int = 0
    notes: list[Note] = field(default_factory=list)


def read_feed(fills: SourceTable) -> FeedReading:
    """Makes `fill_claims`, and sets the variables that say what the file's codes mean."""
    found = {
        ours: next(filter(None, (find_column(fills.label, s, fills.columns) for s in names)), None)
        for ours, names in _SPELLINGS.items()
    }
    reading = FeedReading({ours: theirs for ours, theirs in found.items() if theirs})
    _read_statuses(fills, reading)
    _read_parts(fills, reading)
    _define_claims(fills, reading)
    return reading


def _spellings(fills: SourceTable, column: str) -> pl.DataFrame:
    """Each way that the column is `written`, with its `meaning` and its number of `rows`."""
    for lookup in fills.layout.lookups:
        if column in lookup.outputs:
            return fills.engine.frame(
                f'select trim(k0::varchar) as written, "new {column}" as meaning, '
                f'"of rows" as rows from {lookup.table} where meaning is not null'
            )
    return pl.DataFrame(schema={"written": pl.String, "meaning": pl.Null, "rows": pl.Int64})


def _read_statuses(fills: SourceTable, reading: FeedReading) -> None:
    source, statuses = fills.source, _spellings(fills, "status")
    written = statuses["written"]
    if source.status_codes:
        written = written.filter(decode(written, dict[str, str](source.status_codes)).is_null())
    is_asap = written.str.contains("^0*[12](\\.0+)?$").any()
    is_bare = written.str.contains("^[12](\\.0+)?$").any()
    reading.has_bare_codes = is_bare and source.feed is None
    fills.engine.set_variables(
        revises_in_place=source.feed != "cclf" if source.feed else bool(is_asap)
    )
    is_partial = statuses["meaning"].cast(pl.String) == "partial"
    reading.partial_fills = int(statuses["rows"].filter(is_partial).sum())


def _read_parts(fills: SourceTable, reading: FeedReading) -> None:
    """In ASAP 4.1, 02 means "not partial". In ASAP 4.2 it is the second part of a fill."""
    parts = _spellings(fills, "partial_fill").cast({"meaning": pl.Float64})
    numbered = parts.filter(pl.col("written").str.contains(r"^\d"))
    twos, feed = int(numbered.filter(meaning=2)["rows"].sum()), fills.source.feed
    fills.engine.set_variables(has_second_parts=twos > 0 and feed != "asap-4.1")
    most_have_no_first = fills.engine.step("second_parts")[0][0] is True
    two_means_whole = feed == "asap-4.1" or (feed is None and most_have_no_first)
    fits_both = feed is None and numbered["meaning"].is_in([1.0, 2.0]).all()
    if twos and (most_have_no_first or fits_both):
        meant = '"not partial"' if two_means_whole else "the second part of a fill"
        text = (
            f"{{count}} fills have 02 as their partial_fill, which was read as {meant}. It means "
            '"not partial" in ASAP 4.1, and the second part in ASAP 4.2. Set feed = "asap-4.1" or '
            f'"asap-4.2" under {fills.section}, whichever is right.'
        )
        reading.notes.append(Note(code="doubtful_parts", text=text, count=twos))
    in_parts = parts.filter(pl.col("meaning") > 0)
    if two_means_whole:
        in_parts = in_parts.filter(pl.col("meaning") != 2)
    fills.engine.set_variables(
        two_means_whole=two_means_whole,
        parts_are_numbered=bool((in_parts["meaning"] > 1).any()),
    )
    reading.partial_fills = max(reading.partial_fills, int(in_parts["rows"].sum()))


def _define_claims(fills: SourceTable, reading: FeedReading) -> None:
    claim, processed = (reading.claim_columns.get(column) for column in _SPELLINGS)
    if processed:
        distinct = distinct_values(fills, processed, "date")
        days = _processing_days(fills, processed, distinct.values, reading)
        fills.add_lookup(distinct, days.to_frame("processed day"))
    rows = fills.typed(as_they_are=list(reading.claim_columns.values()))
    if processed:
        fills.layout.lookups.pop()  # only the corrections need it
    cells = {
        "claim_id": f"{name(claim) if claim else 'null'}::varchar",
        "processed_day": '"processed day"' if processed else "null::date",
        "processed_text": f"{name(processed) if processed else 'null'}::varchar",
    }
    listed = ", ".join(f"{sql} as {column}" for column, sql in cells.items())
    fills.engine.define(
        "fill_claims",
        f"(select {ROW_ID}, patient_id, {listed} from {rows} where {bool(claim or processed)})",
    )


def _processing_days(
    fills: SourceTable, column: str, distinct: pl.DataFrame, reading: FeedReading
) -> pl.Series:
    """A date that cannot be read stops nothing, as it only puts a fill's versions in order."""
    text = without_missing(distinct["k0"], fills.source, is_text=False)
    try:
        days = parse(fills, column, "date", text)
    except Ambiguous:
        days = pl.Series([None] * len(text), dtype=pl.Date)
    is_placeholder = find_placeholders(text, days, None)
    # Medicare writes 1000-01-01 and 9999-12-31 for "no date".
    is_placeholder |= text.str.contains(r"^1000\b|^10000101$|^9999|\b(1000|9999)$").fill_null(False)
    is_unread = text.is_not_null() & days.is_null() & ~is_placeholder
    if unread := int(distinct["rows"].filter(is_unread).sum()):
        message = (
            f"{{count}} rows have a {column} that is not plainly a date, so it does not put their "
            f"corrections in order. Set date_format under {fills.section}."
        )
        reading.notes.append(Note(code="unread_processed_dates", text=message, count=unread))
    return days.set(is_placeholder | ~days.dt.year().is_between(1901, 2499).fill_null(True), None)
