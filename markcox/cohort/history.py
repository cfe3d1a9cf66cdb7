"""The covariates that come from earlier fills of benzodiazepines and gabapentin."""

from collections.abc import Iterable

import polars as pl

from markcox.errors import InputError
from markcox.ingest.tables.source_table import SourceTable

_NEEDS = {  # each measure, and the column of the fills that it cannot do without
    "prescriptions": "fill_date",
    "fills": "fill_date",
    "prescribers": "prescriber",
    "specialties": "specialty",
    "pharmacies": "pharmacy",
    "products": "fill_date",
    "quantity": "quantity",
    "days_supply": "days_supply",
}
HISTORY_COLUMNS = {f"{d}_{m}": _NEEDS[m] for d in ("benzo", "gabapentin") for m in _NEEDS}
RECENT_COLUMNS = ("benzo_recent_fills", "gabapentin_recent_fills")  # these change from gap to gap


def derive_history(fills: SourceTable, derived: Iterable[str], window: tuple[int, int]) -> None:
    """Makes the table `history`, with those of the `derived` columns that belong in it."""
    columns = [column for column in derived if column in HISTORY_COLUMNS]
    for column in columns:
        _require_source(fills, column, HISTORY_COLUMNS[column])
    fills.engine.set_variables(
        uses_history=bool(columns), history_from=window[0], history_to=window[1]
    )
    fills.engine.step("history")


def derive_recent(fills: SourceTable, columns: list[str], window: tuple[int, int]) -> pl.DataFrame:
    """`patient`, `start_day` and the `columns`, for each gap that has any recent fill."""
    _require_source(fills, columns[0], "fill_date")
    fills.engine.set_variables(recent_from=window[0], recent_to=window[1])
    fills.engine.step("recent_fills")
    return fills.engine.frame("from recent_fills order by all").select(
        "patient", "start_day", *columns
    )


def _require_source(fills: SourceTable, column: str, needs: str) -> None:
    needed = needs if {"drug", "ndc"} & set(fills.columns) else "drug"
    if needed not in fills.columns:
        raise InputError(
            f"{column} is worked out from the fills' column {needed}, which is not there. "
            f"Name it with columns under {fills.section}, or do without {column}."
        )
