"""Estimates at one mark for many bandwidths at once, for a bandwidth search.

The widest window is solved in full. The others start from it, with its information, and take
BFGS steps side by side, one matrix product for all. Any that does not settle is solved in full.
"""

from bisect import bisect_left
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from . import status
from .arrays import BoolArray, FloatArray, IntArray, spans
from .kernels import KERNELS
from .newton import bfgs_update
from .problem import Problem
from .risk_sets import RiskSets
from .solution import Solution, WeightedEvents
from .tolerances import SEARCH_CONVERGED
from .window_fit import has_estimates

_MOST_STEPS = 40
_LONGEST_STEP = 1.5  # in log hazard ratio; there is no step halving here
_LARGEST_VARIANCE = 1e7  # past it a coefficient may be running to infinity
_FEW_PATTERNS = 32  # up to this many, a dense patterns x times matrix beats cumulative sums
_LARGEST_BATCH = 4_000_000  # numbers in a subjects x bandwidths array


class Sweep:
    def __init__(self, problem: Problem, subjects: BoolArray) -> None:
        """A sweep over these `subjects` alone. Those with the same covariates are pooled."""
        timeline = problem.timeline
        weight = timeline.weight * subjects[timeline.subject]
        self._problem = replace(problem, timeline=replace(timeline, weight=weight))
        self._weight = problem.marked_weight * subjects[problem.events.subject]
        members = np.flatnonzero(subjects)
        z = problem.design.z
        rows = z[members].view(np.dtype((np.void, z.strides[0]))).ravel()
        _, first, pattern = np.unique(rows, return_index=True, return_inverse=True)
        self._example = members[first]
        self._z = z[self._example]
        self._pooling = csr_array((np.ones(len(members)), (pattern, members)), (len(first), len(z)))

    def estimates(self, centre: float, bandwidths: FloatArray) -> FloatArray:
        """Standardised estimates, a row for each ascending bandwidth; NaN where there is none."""
        found = np.full((len(bandwidths), self._z.shape[1]), np.nan)
        counts = self._problem.counts
        batches = spans(len(bandwidths), _LARGEST_BATCH // max(counts.subjects, counts.events))
        for batch in batches:
            found[batch] = self._batch(centre, bandwidths[batch])
        return found

    def _batch(self, centre: float, bandwidths: FloatArray) -> FloatArray:
        distance = self._problem.events.unit_mark - centre
        events = np.flatnonzero((np.abs(distance) < bandwidths[-1]) & (self._weight > 0))
        weights = KERNELS[self._problem.kernel](distance[events] / bandwidths[:, None])
        weights *= self._weight[events]
        found = np.full((len(bandwidths), self._z.shape[1]), np.nan)
        waiting = np.flatnonzero(weights.any(axis=1))
        while len(waiting):
            widest, waiting = waiting[-1], waiting[:-1]
            weight = np.zeros(len(distance))
            weight[events] = weights[widest]
            solution, statuses = WeightedEvents(
                self._problem, weight, centre if self._problem.degree else None
            ).solve()
            if solution is None:
                continue
            kept = np.where(has_estimates(statuses), 1, np.nan)
            found[widest] = solution.coefficients * kept
            if self._problem.degree or status.INFINITE in statuses:
                continue
            alike = self._with_same_levels(waiting, events, weights, weights[widest])
            if len(alike):
                shared = weights[alike][:, weights[widest] > 0]
                coefficients, is_settled = self._side_by_side(solution, shared)
                found[alike[is_settled]] = coefficients[is_settled] * kept
                waiting = np.setdiff1d(waiting, alike[is_settled])
        return found

    def _with_same_levels(
        self, waiting: IntArray, events: IntArray, weights: FloatArray, widest: FloatArray
    ) -> IntArray:
        """The windows in which the same levels have events as in the widest."""

        def supported(weight: FloatArray) -> int:
            has_event = np.zeros(self._problem.counts.subjects, dtype=bool)
            has_event[self._problem.events.subject[events[weight > 0]]] = True
            return int(np.count_nonzero(self._problem.design.count_by_side(has_event)))

        # Windows are nested, so support only grows with the bandwidth.
        return waiting[
            bisect_left(waiting, supported(widest), key=lambda i: supported(weights[i])) :
        ]

    def _side_by_side(self, start: Solution, weights: FloatArray) -> tuple[FloatArray, BoolArray]:
        scores = _Scores(start, weights, self._z, self._pooling, self._example)
        count = len(weights)
        result, is_settled = np.zeros((count, self._z.shape[1])), np.zeros(count, dtype=bool)
        active = np.arange(count)
        point = np.tile(start.coefficients, (count, 1))
        inverse = np.tile(start.curvature.inverse, (count, 1, 1))
        with np.errstate(all="ignore"):  # a window that overflows is left unsettled
            score = scores(point, active)
            for _ in range(_MOST_STEPS):
                step = np.matvec(inverse, score)
                size = np.vecdot(step, score)
                is_lost = ~(np.trace(inverse, axis1=1, axis2=2) < _LARGEST_VARIANCE) | ~(size >= 0)
                is_done = (size < SEARCH_CONVERGED) & ~is_lost
                result[active[is_done]] = (point + step)[is_done]
                is_settled[active[is_done]] = True
                going = ~(is_done | is_lost)
                if not going.any():
                    break
                active, point, step = active[going], point[going], step[going]
                length = np.abs(step * self._problem.design.extent).max(axis=1, keepdims=True)
                step /= np.maximum(1, length / _LONGEST_STEP)
                point += step
                last, score = score[going], scores(point, active)
                inverse = bfgs_update(inverse[going], step, last - score)
        return result, is_settled


class _Scores:
    """The scores of several windows, one row each, that share the risk sets of the widest."""

    def __init__(
        self,
        widest: Solution,
        weights: FloatArray,
        z: FloatArray,
        pooling: csr_array,
        example: IntArray,
    ) -> None:
        sample = widest.point.likelihood.sample
        self._z = z
        self._risk_sets: RiskSets = sample.risk_sets
        self._left_out = np.isin(example, sample.left_out)
        weights = weights / weights.sum(axis=1, keepdims=True)
        self._observed = weights @ sample.z[sample.subject]
        events = np.arange(weights.shape[1])
        by_time = csr_array((np.ones(len(events)), (sample.risk_sets.time_of_event, events)))
        self._failing = np.ascontiguousarray((by_time @ weights.T).T)
        self._last_at_risk = pooling @ sample.risk_sets.last_at_risk
        self._at_risk = None
        if len(z) <= _FEW_PATTERNS:
            self._at_risk = sample.risk_sets.accumulate_backward(self._last_at_risk.toarray().T)

    def __call__(self, coefficients: FloatArray, windows: IntArray) -> FloatArray:
        log_risk = self._z @ coefficients.T
        log_risk[self._left_out] = -np.inf
        risk = np.exp(log_risk - log_risk.max(axis=0))
        failing = self._failing if len(windows) == len(self._failing) else self._failing[windows]
        if self._at_risk is not None:
            totals = risk.T @ self._at_risk.T
            exposure = (np.divide(failing, totals, out=totals) @ self._at_risk).T
        else:
            totals = self._risk_sets.accumulate_backward(self._last_at_risk.T @ risk)
            hazard = np.divide(failing.T, totals, out=totals)
            exposure = self._last_at_risk @ self._risk_sets.accumulate_forward(hazard)
        return self._observed[windows] - (risk * exposure).T @ self._z
