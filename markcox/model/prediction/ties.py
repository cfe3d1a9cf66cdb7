"""How far tied gaps move a prediction.

Breslow's rule makes the chance of an event at one time proportional to exp(b'z). If times are
rounded up to whole periods, that chance is really

    1 - exp(-lambda(t) exp(g b'z)),

which levels off below 1, and the fitted b is too small by some factor g. We choose lambda(t) so
that each time has its observed events, and g so that the events have their observed mean of b'z.
Comparing the two models for a profile shows the error. It uses the non-mark-specific b.
"""

import numpy as np
from scipy.sparse import csr_array

from markcox.model.arrays import FloatArray, IntArray, sum_by
from markcox.model.data.model_data import ModelData
from markcox.model.data.risk_sets import RiskSets

from .cohorts import Population
from .incidence import Rule, cumulative

_BINS = 24  # of b'z
_SMALL_SHARE = 1e-3  # where less of a risk set has an event, the two models have the same form
_STRETCHES = (1.0, 1.1, 1.5, 3.0, 6.0)  # the values of g between which we search


class TieCheck:
    def __init__(self, data: ModelData, coefficients: FloatArray, log_risk: FloatArray) -> None:
        self._coefficients = coefficients
        slots = np.unique(data.events.slot)
        self._time = data.timeline.slot_time[slots]
        self._stratum = data.timeline.slot_stratum[slots]
        risk_sets = RiskSets(data.timeline, data.events.slot)
        time, is_kept = risk_sets.time_of_event, np.isfinite(log_risk)
        self._is_heavy = np.bincount(time) > 1
        if not self._is_heavy.any():
            return

        spells, self._top = np.flatnonzero(is_kept), log_risk.max()
        ones = np.ones(len(spells))
        self._score, _, place = _binned(log_risk[spells] - self._top, ones)
        members = csr_array((ones, (spells, place)), (len(log_risk), len(self._score)))
        by_last_time = (risk_sets.last_at_risk.T @ members).toarray()
        self._at_risk = risk_sets.accumulate_backward(by_last_time) + 1e-300  # times x bins
        self._failing = np.bincount(time, data.events.weight * is_kept[data.events.spell])
        self._is_heavy &= self._failing > _SMALL_SHARE * self._at_risk.sum(axis=1)
        self._breslow = self._failing / (self._at_risk @ np.exp(self._score))
        self._observed = self._breslow @ self._at_risk @ (self._score * np.exp(self._score))
        self._stretch = self._find_stretch()
        self._rounded = self._baseline(self._stretch)

    def shift(self, population: Population, days: FloatArray, rule: Rule) -> FloatArray:
        """By each day, the error in the chance of no event, or the relative error in the hazard."""
        shift, scores = np.zeros(len(days)), population.z @ self._coefficients
        for stratum in np.unique(population.stratum):
            is_used = (self._stratum == stratum) & (self._time <= days.max())
            if not self._is_heavy[is_used].any():
                continue
            members = population.stratum == stratum
            score, share = _binned(scores[members] - self._top, population.share[members])[:2]
            breslow, rounded = (
                np.outer(np.append(0, baseline[is_used]), np.exp(np.minimum(g * score, 300)))
                for g, baseline in ((1, self._breslow), (self._stretch, self._rounded))
            )
            given, right = rule(breslow[:, None]), np.cumsum(rounded, axis=0)
            if rule is cumulative:
                error = np.divide(given.value[:, 0] - right, right, out=0 * right, where=right > 0)
            else:
                error = given.surviving - np.exp(-right)
            shift += error[np.searchsorted(self._time[is_used], days, side="right")] @ share
        return shift

    def _baseline(self, stretch: float) -> FloatArray:
        """lambda(t). Newton's steps rise to it from Breslow's estimate, and cannot overshoot."""
        risk = np.exp(stretch * self._score)
        baseline = self._failing / (self._at_risk @ risk)
        at_risk, heavy = self._at_risk[self._is_heavy], baseline[self._is_heavy]
        surviving = at_risk.sum(axis=1) - (1 - 1e-6) * self._failing[self._is_heavy]
        for _ in range(50):
            left = at_risk * np.exp(-np.outer(heavy, risk))
            step = (left.sum(axis=1) - surviving) / (left @ risk)
            heavy += step
            if (step <= 1e-3 * heavy).all():
                break
        baseline[self._is_heavy] = heavy
        return baseline

    def _find_stretch(self) -> float:
        def excess(stretch: float) -> float:
            chance = np.outer(self._baseline(stretch), np.exp(stretch * self._score))
            chance[self._is_heavy] = -np.expm1(-chance[self._is_heavy])
            return float((self._at_risk * chance).sum(axis=0) @ self._score - self._observed)

        low = _STRETCHES[0]
        for high in _STRETCHES:
            if excess(high) >= 0:
                break
            low = high
        while high - low > 1e-3:  # by halving, since SciPy's root finders are slow to import
            middle = (low + high) / 2
            low, high = (low, middle) if excess(middle) >= 0 else (middle, high)
        return (low + high) / 2


def _binned(scores: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray, IntArray]:
    """Each bin's mean score and total weight, and each score's bin."""
    steps = np.round(_BINS * (scores - scores.min()) / (np.ptp(scores) or 1))
    place = np.unique(steps, return_inverse=True)[1]
    totals = sum_by(place, weights)
    return np.bincount(place, weights * scores) / totals, totals, place
