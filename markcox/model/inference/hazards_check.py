"""Whether hazard ratios hold steady over gap time.

The test is on the score for adding Z g(t) to the model: the sum of the weighted Schoenfeld
residuals times g, where g is the weighted rank of the event's time. As in the other tests, the
model's information weighs the coefficients, and draws from the residuals give the p-value.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from markcox.model import status
from markcox.model.arrays import FloatArray
from markcox.model.data.model_data import ModelData
from markcox.model.solver.likelihood import Likelihood
from markcox.model.solver.solution import Solution
from markcox.model.solver.window_fit import WindowFit, cluster_residuals, rebuild
from markcox.model.threads import map_on_cores
from markcox.model.tolerances import FEW_SUBJECTS, NO_INFORMATION

from .draws import NullDraws

_NO_VARIANCE = 1e-14

_SCHEMA = {
    "mark": pl.Float64,
    "covariate": pl.String,
    "statistic": pl.Float64,
    "df": pl.Int64,
    "p_value": pl.Float64,
    "status": pl.String,
}


def hazards_check_frame(data: ModelData, fits: Sequence[WindowFit], seed: int) -> pl.DataFrame:
    draws = NullDraws(data, seed)
    found = map_on_cores(lambda one: _check(data, one, draws), fits, 2 * data.working_bytes)
    return pl.DataFrame([row for rows in found for row in rows], schema=_SCHEMA, orient="row")


def _check(data: ModelData, fitted: WindowFit, draws: NullDraws) -> list[tuple[Any, ...]]:
    design, mark = data.design, fitted.window.mark
    groups: dict[str | None, np.ndarray] = {
        term.name: np.flatnonzero(design.term_of_column == place)
        for place, term in enumerate(design.terms)
    }
    groups[None] = np.arange(len(design.spread))
    solution = rebuild(data, fitted)
    if solution is None or len(np.unique(data.events.subject[solution.events])) <= FEW_SUBJECTS:
        return [(mark, name, None, 0, None, status.TOO_FEW_EVENTS) for name in groups]
    information = solution.point.information()
    score, sources = _score_for_time(data, solution, mark is not None)
    rows: list[tuple[Any, ...]] = []
    for name, columns in groups.items():
        values, vectors = np.linalg.eigh(information[np.ix_(columns, columns)])
        is_used = values > NO_INFORMATION
        whitening, df = (vectors[:, is_used] / np.sqrt(values[is_used])).T, int(is_used.sum())
        white_sources = whitening.astype(np.float32) @ sources[columns]
        if draws.has_too_few_clusters:
            rows.append((mark, name, None, df, None, status.TOO_FEW_CLUSTERS))
        elif (variance := np.vdot(white_sources, white_sources)) < _NO_VARIANCE:
            rows.append((mark, name, None, df, None, status.TOO_FEW_EVENTS))
        else:
            scale = float(np.sqrt(df / variance))  # so that the statistic's mean is about df
            white = scale * whitening @ score[columns]
            p_value = draws.sum_of_squares(white, scale * white_sources, sources.shape[1])
            rows.append((mark, name, float(white @ white), df, p_value, status.OK))
    return rows


def _score_for_time(
    data: ModelData, solution: Solution, is_marked: bool
) -> tuple[FloatArray, FloatArray]:
    """The score, and each subject's or cluster's part in it, as a column."""
    columns = len(data.design.spread)
    point, likelihood = solution.point, solution.point.likelihood
    sample = likelihood.sample
    time = data.timeline.slot_time[data.events.slot[solution.events]]
    time_of_event = np.unique(time, return_inverse=True)[1]
    mass = np.bincount(time_of_event, sample.weight)
    rank = (np.cumsum(mass) - mass / 2 - 0.5)[time_of_event]

    # Weighting events by g turns the usual score, information and residuals into those of Z g(t).
    timed_sample = replace(sample, weight=sample.weight * rank)
    timed = Likelihood(timed_sample, likelihood.nodes, solution.restart.fixed)(point.coefficients)
    main = np.eye(len(point.coefficients), columns)
    absorbed = solution.curvature.inverse @ timed.information() @ main
    blocks = (
        residuals - fitted_part
        for residuals, fitted_part in zip(
            cluster_residuals(data, timed, solution.events, main, is_marked),
            cluster_residuals(data, point, solution.events, absorbed, is_marked),
            strict=True,
        )
    )
    sources = np.hstack([block.T.astype(np.float32, order="C") for block in blocks])
    return timed.score()[:columns], sources
