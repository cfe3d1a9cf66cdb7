"""Guesses the covariates, the end of the data and the marks."""

import json
import re
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import polars as pl

from markcox.cohort.covariates import infer
from markcox.cohort.stage import select_cohort
from markcox.db.engine import name
from markcox.gaps import build_gap_table
from markcox.ingest.readers.headers import is_safe_to_show
from markcox.ingest.stage import ingest
from markcox.ingest.tables.parsing import distinct_values
from markcox.ingest.tables.source_table import ROW_ID
from markcox.ingest.values.ambiguity import Ambiguous
from markcox.ingest.values.dates import parse_dates
from markcox.study import Study

from .extract import SHARED_BY, ColumnSample, UserFile
from .roles import Found

_MOST_LEVELS, _MOST_CODES, _MOST_MISSING, _MARKS = 25, 5, 0.05, 5
_IDENTIFYING = (
    r"name|addr|street|zip|post ?code|city|phone|fax|mail|ssn|mrn|birth|dob|note|comment|npi|"
    r"\b(id|num|number|no|key|row)$|^unnamed"
)
_CODED = r"sex|gender|race|ethnic|type|class|status|code|\bcd\b|cpt|icd|drg|categ|group|asa\b"
_LATER = (
    r"\b(amount|amt|am)\b|cost|paid|charge|\blos\b|\bstay|utlz|readm|complic|post ?op|died|dead"
)
_PLACE = r"hospital|site|centre|center|facility|surgeon|provider|clinic\b"


def toml_text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")


def toml_key(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else toml_text(text)


def covariate_lines(file: UserFile, found: Found) -> Iterator[str]:
    """A line for each column that could be one. It is commented out if there is a doubt."""
    for column in file.columns:
        is_other = column in found.values() or column.is_date or column.is_named(_IDENTIFYING)
        if not is_other and column.distinct > 1 and is_safe_to_show(column.header):
            settings, doubt = _covariate(file, column, found.get("patient_id"))
            line = f"{toml_key(column.header)} = " + (f"{{ {settings} }}" if settings else "{}")
            yield f"# {line}    # left out: {doubt}" if doubt else f"{line}    # GUESS"


def _covariate(
    file: UserFile, column: ColumnSample, patient: ColumnSample | None
) -> tuple[str, str]:
    """Its settings, and why it is left out if it is."""
    table = file.table
    texts = table.engine.frame(
        f"select trimmed({name(column.header)}) as text, "
        f"count(distinct {name(patient.header) if patient else ROW_ID}) as rows "
        f"from {table.raw()} group by 1"
    )
    try:
        values = infer(
            texts,
            column.header,
            file.source,
            commas_likely=table.layout.decimal_commas,
            is_categorical=False,
        )
    except Ambiguous:
        return "", "its values are not all numbers, or could be read in two ways"
    counted = texts.with_columns(value=values).group_by("value").agg(pl.sum("rows"))
    levels = counted.drop_nulls().sort("rows", "value", descending=[True, False])
    known = int(levels["rows"].sum())
    lacks_many = 1 - known / int(counted["rows"].sum()) > _MOST_MISSING
    if column.is_named(_PLACE) and levels.height > 2:
        return "", "it may be better as strata or cluster, under [model]"
    if column.is_named(_LATER):
        return "", "it may be known only after surgery"
    if levels.height < 2:
        return "", "it has one value"
    is_whole = values.dtype.is_integer()
    if values.dtype.is_numeric() and not (
        is_whole and (levels.height <= _MOST_CODES or column.is_named(_CODED))
    ):
        if is_whole and levels.height > max(0.9 * known, 100):
            return "", "it looks like an id"
        return "", "many patients lack it, and would be dropped" * lacks_many
    commonest, patients = levels.row(0)
    if levels.height > _MOST_LEVELS or patients < SHARED_BY:
        return "", "it has too many levels, or only rare ones"
    level = ("No", "Yes")[commonest] if isinstance(commonest, bool) else str(commonest)
    return f"reference = {toml_text(level)}" + ', missing = "unknown"' * lacks_many, ""


def dates_in(file: UserFile, column: ColumnSample) -> pl.DataFrame | None:
    """Each `date` with its `rows`; None if the order of day and month is in doubt."""
    found = distinct_values(file.table, column.header, "date").values
    try:
        return found.select("rows", date=parse_dates(found["k0"], None)).drop_nulls()
    except Ambiguous:
        return None


def data_end(dates: pl.DataFrame) -> date | None:
    """The end of the last month that the fills cover, since their last day may be one patient's."""
    latest_first = dates.sort("date", descending=True)
    tail = max(SHARED_BY, 0.001 * int(dates["rows"].sum()))
    usual = latest_first.filter(pl.col("rows").cum_sum() >= tail)["date"]
    if usual.is_empty():
        return None
    # A fill much later than nearly all others has a mistyped date. A month may end on a weekend.
    last = latest_first.filter(pl.col("date") <= usual[0] + timedelta(31))["date"][0]
    return (last + timedelta(3)).replace(day=1) - timedelta(1)


def commonest_doses(study: Study, private: Path) -> list[float]:
    """Of the cohort's refills, and each a fifth apart. Raises InputError as `check` would."""
    ingested, cohort, gaps = folders = [private / stage for stage in ("ingest", "cohort", "gaps")]
    for folder in folders:
        folder.mkdir()
    ingest(study, ingested)
    select_cohort(study, ingested, cohort)
    build_gap_table(study, cohort, gaps)
    refills = pl.read_parquet(gaps / "gaps.parquet", columns=["subject", "mark"], glob=False)
    doses = (
        refills.drop_nulls()
        .group_by("mark")
        .agg(pl.len(), patients=pl.col("subject").n_unique())
        .filter(pl.col("patients") >= SHARED_BY)
        .sort("len", "mark", descending=True)
    )
    chosen: list[float] = []
    for dose in doses["mark"]:
        if all(max(dose, other) >= 1.2 * min(dose, other) for other in chosen):
            chosen.append(dose)
    return sorted(chosen[:_MARKS])
