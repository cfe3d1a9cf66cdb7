"""Codes a gap table's covariates, and leaves out the subjects and gaps that lack one."""

from dataclasses import replace

import numpy as np
import polars as pl

from markcox.errors import InputError
from markcox.findings import Note
from markcox.model.settings import Covariate, ModelSettings

from .gap_table import GapTable, is_complete
from .history import code_history
from .order import is_first_gap
from .terms import as_written, code, level_text, merge_spellings

_MISSING_CURE = 'To keep them as a level, set missing = "unknown"; a number needs cuts for that.'


def code_table(table: GapTable, settings: ModelSettings, notes: list[Note]) -> GapTable:
    covariates = {
        name: Covariate(name) for name in settings.unknown_mark_model or () if name != "gap"
    }
    covariates |= {covariate.name: covariate for covariate in settings.covariates}
    ids = table.subjects["subject"]
    columns = [ids]
    for column in table.subjects.drop("subject"):
        if column.name in covariates:
            _refuse_copy_of_id(column, ids)
            column = code(covariates[column.name], column, notes)
        elif column.dtype.is_float():
            column = as_written(column).fill_nan(None)
        else:
            column = merge_spellings(column, notes)
        columns.append(column)
    table = replace(table, subjects=pl.DataFrame(columns))
    if table.changing.width:
        table = _with_changing_coded(table, covariates, notes)
    table = _complete_subjects(table, notes)
    if names := _lacking(table.changing):
        text = (
            f"{{count}} gaps lack a value of {names}, and were left out. Their subjects' other "
            f"gaps were kept. {_MISSING_CURE}"
        )
        count = int((~is_complete(table.changing)).sum())
        notes.append(Note(code="gaps_dropped", text=text, count=count))
    return table


def _with_changing_coded(
    table: GapTable, covariates: dict[str, Covariate], notes: list[Note]
) -> GapTable:
    """Each subject also gets the values of its first gap that has them all, or else nulls."""
    subject = table.gaps["index"].to_numpy()
    is_first = is_first_gap(subject)
    changing = pl.DataFrame(
        [
            code_history(covariates[column.name], column, pl.Series(is_first), notes)
            if column.name in table.derived
            else code(covariates[column.name], column, notes)
            for column in table.changing
        ]
    )
    first, complete = np.flatnonzero(is_first), is_complete(changing).arg_true().to_numpy()
    first_complete = complete[is_first_gap(subject[complete])]
    first[subject[first_complete]] = first_complete
    return replace(table, subjects=table.subjects.hstack(changing[first]), changing=changing)


def _refuse_copy_of_id(column: pl.Series, ids: pl.Series) -> None:
    if len(ids) <= 20 and column.dtype.is_numeric():  # so few could match by chance
        return
    pairs = ((level_text(column[row]), level_text(ids[row])) for row in range(min(len(ids), 1000)))
    if all(value.lstrip("0") == subject.lstrip("0") for value, subject in pairs):
        raise InputError(
            f"covariate '{column.name}': this is the subject's id. Remove it from the covariates."
        )


def _lacking(columns: pl.DataFrame) -> str:
    return ", ".join(column.name for column in columns if column.has_nulls())


def _complete_subjects(table: GapTable, notes: list[Note]) -> GapTable:
    names = _lacking(table.subjects)
    if not names:
        return table
    is_kept = is_complete(table.subjects)
    if not is_kept.any():
        raise InputError(
            f"Every subject lacks a value of {names}, so there is too little data to fit. Remove "
            'such covariates, or keep their subjects with missing = "unknown".'
        )
    text = f"{{count}} subjects lack a value of {names}, and were left out. {_MISSING_CURE}"
    notes.append(Note(code="subjects_dropped", text=text, count=int((~is_kept).sum())))
    return table.keeping(is_kept)
