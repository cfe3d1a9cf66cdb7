"""The fit at one mark, with its sandwich variance."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from markcox.model import status
from markcox.model.arrays import FloatArray, IntArray, stacked
from markcox.model.data.model_data import ModelData
from markcox.model.threads import map_on_cores, single_threaded_blas
from markcox.model.tolerances import BEYOND_THE_DATA, SMALLEST_ERROR, WINDOW_EDGE

from .likelihood import LikelihoodAt
from .solution import Restart, Solution, WeightedEvents

_WITH_ESTIMATE = (
    status.OK,
    status.FEW_EVENTS,
    status.NO_SLOPE,
    status.NO_SLOPE_IN_LEVEL,
    status.EXTRAPOLATED,
)
_RELIABLE = (status.OK, status.NO_SLOPE, status.WINDOW_HOLDS_ALL, status.WINDOW_SHARED)


@dataclass(frozen=True)
class Window:
    mark: float | None = None  # None: the non-mark-specific model
    bandwidth: float | None = None


@dataclass(frozen=True)
class WindowFit:
    window: Window
    estimate: FloatArray  # in the user's units; NaN where there is none
    std_error: FloatArray
    statuses: tuple[str, ...]
    events: int
    distinct_marks: int
    restart: Restart | None
    other_imputations: tuple["WindowFit", ...] = ()  # if this is the fit to the first of several

    @property
    def is_reliable(self) -> np.ndarray:
        """The cells whose standard errors a test may lean on."""
        return np.array([said in _RELIABLE for said in self.statuses])


def fit_window(data: ModelData, window: Window) -> WindowFit:
    return _fit(data, window, event_weight(data, window))[0]


def fit_windows(data: ModelData, windows: tuple[Window, ...]) -> list[WindowFit]:
    # The non-mark-specific model comes last and takes longest, so start from the end.
    fits = map_on_cores(lambda w: fit_window(data, w), windows[::-1], data.working_bytes)
    return fits[::-1]


def event_weight(data: ModelData, window: Window) -> FloatArray:
    if window.mark is None or window.bandwidth is None:
        return data.events.weight
    return data.marked_weight * data.kernel_weight(window.mark, window.bandwidth)


def weighted_events(data: ModelData, window: Window, weight: FloatArray) -> WeightedEvents:
    if window.mark is None or data.degree == 0:
        return WeightedEvents(data, weight)
    return WeightedEvents(data, weight, float(data.scale.to_unit(window.mark)))


def rebuild(data: ModelData, fitted: WindowFit) -> Solution | None:
    if fitted.restart is None:
        return None
    weight = event_weight(data, fitted.window)
    return weighted_events(data, fitted.window, weight).rebuild(fitted.restart)


def fit_events(data: ModelData, weight: FloatArray, is_marked: bool = False) -> WindowFit:
    """The local-constant fit to events with any weights.

    `is_marked` says that they include the weights for unknown marks, which add to the variance.
    """
    return _fit(data, Window(), weight, is_marked=is_marked)[0]


def fit_with_influence(
    data: ModelData, window: Window
) -> tuple[WindowFit, Solution | None, list[FloatArray]]:
    influences: list[FloatArray] = []
    return *_fit(data, window, event_weight(data, window), influences), influences


def _fit(
    data: ModelData,
    window: Window,
    weight: FloatArray,
    influences: list[FloatArray] | None = None,
    is_marked: bool = False,
) -> tuple[WindowFit, Solution | None]:
    """The influences are kept only if there is a list of `influences` to add them to."""
    events, distinct = _events_and_distinct_marks(data, weight)
    columns = len(data.design.spread)
    estimate, std_error = np.full((2, columns), np.nan)
    solution = None
    statuses = [status.NO_EVENTS if window.mark is None else status.EMPTY_WINDOW] * columns
    with single_threaded_blas():
        if events:
            solution, statuses = weighted_events(data, window, weight).solve()
        if solution is not None:
            variance = np.zeros(columns)
            for pull in influence(data, window, solution, is_marked):
                variance += np.einsum("ij,ij->j", pull, pull)
                if influences is not None:
                    influences.append(pull)
            error = np.sqrt(variance)
            for column, said in enumerate(statuses):
                if said in _WITH_ESTIMATE and not error[column] > SMALLEST_ERROR:
                    statuses[column] = status.NO_VARIANCE
            has_estimate = has_estimates(statuses)
            if _is_beyond_the_data(data, window):
                statuses = np.where(has_estimate, status.EXTRAPOLATED, statuses).tolist()
            estimate = np.where(has_estimate, solution.coefficients / data.design.spread, np.nan)
            std_error = np.where(has_estimate, error / data.design.spread, np.nan)
    restart = solution.restart if solution else None
    return WindowFit(
        window, estimate, std_error, tuple(statuses), events, distinct, restart
    ), solution


def _events_and_distinct_marks(data: ModelData, weight: FloatArray) -> tuple[int, int]:
    marks = data.events.mark.compress(weight > 0)
    return len(marks), int(np.count_nonzero(~np.isnan(np.unique(marks))))


def _is_beyond_the_data(data: ModelData, window: Window) -> bool:
    if window.mark is None:
        return False
    low, high = np.nanmin(data.events.unit_mark), np.nanmax(data.events.unit_mark)
    margin = BEYOND_THE_DATA * (high - low) + WINDOW_EDGE
    return not low - margin <= data.scale.to_unit(window.mark) <= high + margin


def has_estimates(statuses: list[str]) -> np.ndarray:
    return np.array([said in _WITH_ESTIMATE for said in statuses])


def influence(
    data: ModelData, window: Window, solution: Solution, is_marked: bool = False
) -> Iterator[FloatArray]:
    """I^-1 U_i for b0, in blocks of clusters. The columns' lengths are the standard errors."""
    projection = solution.curvature.inverse[:, : len(solution.coefficients)]
    is_marked |= window.mark is not None
    return cluster_residuals(data, solution.point, solution.events, projection, is_marked)


def cluster_residuals(
    data: ModelData,
    point: LikelihoodAt,
    events: IntArray,
    projection: FloatArray,
    is_marked: bool,
) -> Iterator[FloatArray]:
    """In blocks of clusters."""
    blocks = point.score_residuals(projection)
    known_marks = data.known_marks if is_marked else None
    if known_marks is None and data.cluster_sums is None:
        return blocks
    residuals = stacked(blocks, data.counts.subjects)
    if known_marks is not None:
        residuals += known_marks.correction(events, point.schoenfeld_residuals(projection))
    return iter([residuals if data.cluster_sums is None else data.cluster_sums @ residuals])
