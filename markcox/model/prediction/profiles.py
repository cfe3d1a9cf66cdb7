"""A covariate profile, as the user writes it and as the model sees it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from markcox.errors import InputError, did_you_mean
from markcox.model.arrays import FloatArray
from markcox.model.data.model_data import ModelData
from markcox.model.data.terms import Term, level_text
from markcox.model.settings import Level, is_number


@dataclass(frozen=True)
class Profile:
    z: FloatArray  # standardised, like a row of the design
    stratum: int


def read_profile(data: ModelData, given: Mapping[str, Level]) -> Profile:
    """A covariate that is not given is at its reference level, or for a number at its median."""
    design, strata = data.design, data.strata
    known = [term.name for term in design.terms] + ([] if strata is None else [strata.name])
    for name in given:
        if name not in known:
            raise InputError(f"profile: '{name}' is not a covariate.{did_you_mean(name, known)}")
    row = [
        value
        for term in design.terms
        for value in _columns(term, given.get(term.name), data.table.subjects[term.name])
    ]
    return Profile(
        (np.array(row) - design.centre) / design.spread,
        0 if strata is None else _stratum(strata, given.get(strata.name)),
    )


def baseline_profile(data: ModelData, stratum: int) -> Profile:
    """Reference levels, and numbers at 0."""
    design = data.design
    row = np.array([len(term.levels) == 1 for term in design.terms])[design.term_of_column]
    return Profile((row - design.centre) / design.spread, stratum)


def _columns(term: Term, value: Level | None, observed: pl.Series) -> list[float]:
    if not term.levels:
        if value is None:
            return [float(np.quantile(observed.to_numpy(), 0.5, method="lower")) / term.per]
        if not (is_number(value) or isinstance(value, bool)):
            raise InputError(f"profile: '{term.name}' is a number. Give it one.")
        return [float(value) / term.per]
    level = (term.reference or term.levels[0]) if value is None else term.level_of(value)
    if level is None:
        raise InputError(
            f"profile: '{value}' is not a level of {term.name}."
            + (did_you_mean(str(value), term.levels) or " Name a level that is in the data.")
        )
    return [float(level == compared) for compared in term.compared_levels]


def _stratum(strata: pl.Series, value: Level | None) -> int:
    names = Term(strata.name, tuple(map(level_text, strata)))
    level = None if value is None else names.level_of(value)
    if level is None:
        raise InputError(
            f"profile: each {strata.name} has its own baseline. Set {strata.name} to one that "
            "is in the data."
        )
    return names.levels.index(level)
