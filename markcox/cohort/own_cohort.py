"""Runs a study's own cohort query, and holds its result to the contract."""

from collections.abc import Mapping

from markcox.db.engine import Engine, name
from markcox.db.query_text import Query
from markcox.errors import InputError
from markcox.ingest.readers.headers import describe_columns, tidy
from markcox.ingest.tables.roles import SURGERIES
from markcox.ingest.user_sql import explained, over_tables

_DATES = [*(role.name for role in SURGERIES if role.kind == "date"), "initial_fill_date"]
_BREACHES = {
    "patient_id is null": "patient_id is missing on some rows. Filter them out",
    "surgery_date is null": "surgery_date is missing on some rows. Filter them out",
    "patient_id in (select patient_id from own_cohort group by 1 having count(*) > 1)": (
        "a patient_id is on more than one row, and a cohort has one row per patient. Keep one, as "
        "with: qualify row_number() over (partition by patient_id order by surgery_date) = 1"
    ),
    "patient_id not in (select patient_id from first_surgeries)": (
        "a patient_id is not among the surgeries. Select it from surgeries, unchanged"
    ),
}


def run_own_cohort(engine: Engine, query: Query | None, tables: Mapping[str, str]) -> list[str]:
    """Makes the table `own_cohort`, empty if there is no query, and returns the query's columns."""
    if query is None:
        engine.rows(
            "create table own_cohort "
            "(patient_id varchar, surgery_date date, initial_fill_date date)"
        )
        return ["patient_id", "surgery_date"]
    sql = over_tables(engine, query, tables)
    with explained(query.place):
        returned = {tidy(c): (c, kind) for c, kind in engine.columns(f"({sql})").items()}
        for required in ("patient_id", "surgery_date"):
            if required not in returned:
                raise InputError(
                    f"{query.place}: the result has no column {required}. Select it."
                    + describe_columns(required, returned)
                )
        cells = [_cell(query, column, *returned[column]) for column in returned]
        cells += [] if "initial_fill_date" in returned else ["null::date as initial_fill_date"]
        engine.rows(f"create table own_cohort as select {', '.join(cells)} from ({sql})")
    for condition, breach in _BREACHES.items():
        if engine.value(f"select count(*) from own_cohort where {condition}"):
            raise InputError(f"{query.place}: {breach}.")
    return list(returned)


def _cell(query: Query, column: str, given: str, kind: str) -> str:
    if column not in _DATES:
        return f"{name(given)}{'::varchar' * (column == 'patient_id')} as {name(column)}"
    if not kind.startswith(("DATE", "TIMESTAMP", '"NULL"', "NULL")):
        raise InputError(f"{query.place}: {column} is {kind}, not a date. Cast it to date.")
    return f"{name(given)}::date as {column}"
