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
HISTORY_COLUMNS = {f"{d}_{m}": (d, m) for d in ("benzo", "gabapentin") for m in _NEEDS}


def derive_history(fills: SourceTable, columns: Iterable[str], window: tuple[int, int]) -> None:
    """Makes the table `history`."""
    selected = []
    for column in columns:
        drug, measure = HISTORY_COLUMNS[column]
        needed = _NEEDS[measure] if {"drug", "ndc"} & set(fills.columns) else "drug"
        if needed not in fills.columns:
            raise InputError(
                f"{column} is worked out from the fills' column {needed}, which is not there. "
                f"Name it with columns under {fills.section}, or do without {column}."
            )
        selected.append(f"if({drug}.fills is null, 0, {drug}.{measure}) as {column}")
    fills.engine.set_variables(history_from=window[0], history_to=window[1])
    fills.engine.step("history", columns=", ".join(selected))
