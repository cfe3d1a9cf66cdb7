"""Whether hazard ratios hold steady over gap time.

The statistic is the score for adding Z g(t) to the model: the sum of the weighted Schoenfeld
residuals times g, where g is the weighted rank of the event's time. Its variance is a sandwich by
subject that allows for the fitted coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from scipy.special import chdtrc

from markcox.model import status
from markcox.model.arrays import FloatArray
from markcox.model.data.model_data import ModelData
from markcox.model.solver.likelihood import Likelihood
from markcox.model.solver.window_fit import WindowFit, cluster_residuals, rebuild
from markcox.model.threads import map_on_cores

_NO_VARIANCE = 1e-14
_CLUSTERS_A_COEFFICIENT = 2  # with fewer, the statistic is bounded near its own mean

_SCHEMA = {
    "mark": pl.Float64,
    "covariate": pl.String,
    "statistic": pl.Float64,
    "df": pl.Int64,
    "p_value": pl.Float64,
    "status": pl.String,
}


def hazards_check_frame(data: ModelData, fits: Sequence[WindowFit]) -> pl.DataFrame:
    found = map_on_cores(lambda one: _check(data, one), fits, 2 * data.working_bytes)
    return pl.DataFrame([row for rows in found for row in rows], schema=_SCHEMA, orient="row")


def _check(data: ModelData, fitted: WindowFit) -> list[tuple[Any, ...]]:
    design, is_reliable = data.design, fitted.is_reliable
    groups: list[tuple[str | None, np.ndarray]] = [
        (term.name, is_reliable & (design.term_of_column == place))
        for place, term in enumerate(design.terms)
    ]
    score, variance = _score_for_time(data, fitted)
    rows: list[tuple[Any, ...]] = []
    for name, columns in [*groups, (None, is_reliable)]:
        df, block = int(columns.sum()), variance[np.ix_(columns, columns)]
        if (data.counts.clusters or np.inf) < _CLUSTERS_A_COEFFICIENT * df:
            rows.append((fitted.window.mark, name, None, df, None, status.TOO_FEW_CLUSTERS))
        elif df == 0 or np.linalg.eigvalsh(block)[0] < _NO_VARIANCE:
            rows.append((fitted.window.mark, name, None, df, None, status.TOO_FEW_EVENTS))
        else:
            statistic = float(score[columns] @ np.linalg.solve(block, score[columns]))
            p_value = float(chdtrc(df, statistic))
            rows.append((fitted.window.mark, name, statistic, df, p_value, status.OK))
    return rows


def _score_for_time(data: ModelData, fitted: WindowFit) -> tuple[FloatArray, FloatArray]:
    columns = len(data.design.spread)
    solution = rebuild(data, fitted)
    if solution is None:
        return np.zeros(columns), np.zeros((columns, columns))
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
    is_marked = fitted.window.mark is not None
    variance = np.zeros((columns, columns))
    for residuals, fitted_part in zip(
        cluster_residuals(data, timed, solution.events, main, is_marked),
        cluster_residuals(data, point, solution.events, absorbed, is_marked),
        strict=True,
    ):
        residuals -= fitted_part
        variance += residuals.T @ residuals
    return timed.score()[:columns], variance
