"""The covariance of one model's coefficients, and weighted sums of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from markcox.errors import InputError, did_you_mean
from markcox.model import status
from markcox.model.arrays import FloatArray
from markcox.model.bandwidth.blurring import with_window_statuses
from markcox.model.data.design import Design
from markcox.model.data.model_data import ModelData
from markcox.model.frames import status_column, wald_columns
from markcox.model.settings import is_number
from markcox.model.solver.intervals import Widening, widen, widen_for_few_events
from markcox.model.solver.window_fit import WindowFit, influence, rebuild
from markcox.model.threads import map_on_cores, single_threaded_blas

# By covariate: the weight of its one coefficient, or a weight for each of some levels.
Weights = Mapping[str, float | Mapping[Any, float]]


def covariance_matrix(data: ModelData, fitted: WindowFit) -> FloatArray:
    spread = np.where(np.isnan(fitted.estimate), np.nan, data.design.spread)
    with single_threaded_blas():
        solution = rebuild(data, fitted)
        blocks = [] if solution is None else influence(data, fitted.window, solution)
        return sum(block.T @ block for block in blocks) / np.outer(spread, spread)


def combinations_frame(
    data: ModelData,
    fits: Sequence[WindowFit],
    combinations: Mapping[str, Weights],
    confidence: float,
) -> pl.DataFrame:
    if not isinstance(combinations, Mapping) or not combinations:
        raise InputError('combinations: give a dict such as {"Ten years older": {"age": 10}}.')
    weights = np.column_stack(
        [coefficient_weights(data.design, *one) for one in combinations.items()]
    )
    standardised = weights / data.design.spread[:, None]

    def rows(one: WindowFit) -> pl.DataFrame:
        estimate = np.where(weights != 0, one.estimate[:, None] * weights, 0).sum(axis=0)
        std_error, widening = _errors(data, one, standardised)
        std_error[np.isnan(estimate)] = np.nan
        statuses = [_gravest(one, np.flatnonzero(column)) for column in weights.T]
        widening = widening or widen_for_few_events(statuses)
        return pl.DataFrame(
            [
                pl.Series("mark", [one.window.mark] * len(estimate), pl.Float64),
                pl.Series("combination", list(map(str, combinations))),
                *wald_columns(estimate, std_error, confidence, "ratio", widening),
                status_column(statuses, estimate, widening),
            ]
        )

    return pl.concat(map_on_cores(rows, with_window_statuses(data, fits), 2 * data.working_bytes))


def _errors(
    data: ModelData, fitted: WindowFit, weights: FloatArray
) -> tuple[FloatArray, Widening | None]:
    solution = rebuild(data, fitted)
    if solution is None:
        return np.full(weights.shape[1], np.nan), None
    blocks = influence(data, fitted.window, solution)
    std_error = np.sqrt(sum(((block @ weights) ** 2).sum(axis=0) for block in blocks))
    if data.cluster_sums is None:
        return std_error, None
    return std_error, widen(data, solution, weights, fitted.window.mark is not None)


def _gravest(fitted: WindowFit, columns: np.ndarray) -> str:
    """The status of a coefficient with no estimate, or else with few events, or else any caveat."""

    def gravity(column: int) -> tuple[bool, ...]:
        said = fitted.statuses[column]
        return np.isnan(fitted.estimate[column]), not fitted.is_reliable[column], said != status.OK

    return fitted.statuses[max(columns, key=gravity)]


def coefficient_weights(design: Design, label: str, given: Any) -> FloatArray:
    place = f"combination '{label}'"
    if not isinstance(given, Mapping):
        raise InputError(f'{place}: give each covariate a weight, as in {{"age": 10}}.')
    weights = np.zeros(len(design.columns))
    for name, value in given.items():
        term = design.terms[_term_place(design, name, place)]
        if not isinstance(value, Mapping):
            if len(term.compared_levels) > 1:
                raise InputError(f"{place}: '{name}' has several levels. Give a weight by level.")
            weighted = [(term.compared_levels[0], value)]
        elif not term.levels:
            raise InputError(f"{place}: '{name}' is a number, with no levels. Give it one weight.")
        else:
            for level in value:
                if term.level_of(level) is None:
                    hint = did_you_mean(str(level), term.levels) or " Name a level in the data."
                    raise InputError(f"{place}: '{level}' is not a level of '{name}'.{hint}")
            weighted = [(term.level_of(level), weight) for level, weight in value.items()]
        for level, weight in weighted:
            if not is_number(weight):
                raise InputError(f"{place}: the weight of '{name}' must be a finite number.")
            if (name, level) in design.columns:  # the reference level's coefficient is 0
                weights[design.columns.index((name, level))] += weight
    if not weights.any():
        raise InputError(f"{place}: no coefficient has a weight. Give one that is not 0.")
    return weights


def term_groups(design: Design, groups: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    """The places of each group's covariates among the terms."""
    if (
        not isinstance(groups, Mapping)
        or not groups
        or any(isinstance(names, str) or not len(names) for names in groups.values())
    ):
        raise InputError(
            'joint_tests: give a dict of lists, such as {"Lungs": ["copd", "smoker"]}.'
        )
    return {
        str(label): sorted({_term_place(design, name, f"joint test '{label}'") for name in names})
        for label, names in groups.items()
    }


def _term_place(design: Design, name: str, place: str) -> int:
    names = [term.name for term in design.terms]
    if name not in names:
        hint = did_you_mean(str(name), names) or " Add it to the model, or remove it here."
        raise InputError(f"{place}: '{name}' is not a covariate.{hint}")
    return names.index(name)
