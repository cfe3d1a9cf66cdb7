"""Subject weights, such as inverse propensity scores or a survey's sampling weights.

A subject's weight multiplies all of its gaps, as events and in the risk sets. The sandwich variance
takes the weights as known, and does not change with their scale.
"""

import numpy as np
import polars as pl

from markcox.errors import InputError
from markcox.findings import Note
from markcox.model.arrays import FloatArray

from .gap_table import GapTable


def without_weightless(table: GapTable, name: str | None, notes: list[Note]) -> GapTable:
    if name is None:
        return table
    has_weight = table.subjects[name].cast(pl.Float64) > 0
    if not has_weight.any():
        raise InputError(f"weights: every value of {name} is 0, so there is nothing to fit.")
    if has_weight.all():
        return table
    text = f"{{count}} subjects have a weight of 0 in {name}, and were left out."
    notes.append(Note(code="zero_weights", text=text, count=int((~has_weight).sum())))
    return table.keeping(has_weight)


def subject_weights(subjects: pl.DataFrame, name: str | None) -> FloatArray | None:
    """Scaled to a mean of 1."""
    if name is None:
        return None
    weight = subjects[name].cast(pl.Float64).to_numpy()
    weight = weight / weight.max()  # so that their sum cannot overflow
    return weight / np.mean(weight)
