"""The covariates that come from earlier fills of benzodiazepines and gabapentin."""

from collections.abc import Iterable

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


def derive_history(fills: SourceTable, derived: Iterable[str], window: tuple[int, int]) -> None:
    """Makes the table `history`, with those of the `derived` columns that belong in it."""
    columns = [column for column in derived if column in HISTORY_COLUMNS]
    for column in columns:
        needed = HISTORY_COLUMNS[column] if {"drug", "ndc"} & set(fills.columns) else "drug"
        if needed not in fills.columns:
            raise InputError(
                f"{column} is worked out from the fills' column {needed}, which is not there. "
                f"Name it with columns under {fills.section}, or do without {column}."
            )
    fills.engine.set_variables(
        uses_history=bool(columns), history_from=window[0], history_to=window[1]
    )
    fills.engine.step("history")
