"""Breslow's estimate of the mark-specific hazard for any profile z: a jump at each event,

    w exp(beta(u)'z) / S0(t; beta(u)),    where the event has time t and mark u.

We fit beta at a few marks, the knots, and interpolate an event's jump between the two knots beside
its mark. Events of unknown mark get a fit of their own, unless weights stand in for them.
"""

from dataclasses import dataclass

import numpy as np

from markcox.model.arrays import BoolArray, FloatArray, IntArray
from markcox.model.bandwidth.choice import holding
from markcox.model.data.model_data import ModelData
from markcox.model.data.risk_sets import RiskSets
from markcox.model.solver.window_fit import Window, WindowFit, fit_events, fit_window
from markcox.model.threads import map_on_cores
from markcox.model.tolerances import EVENTS_A_COEFFICIENT

from .profiles import Profile

_MOST_KNOTS = 21


def knot_marks(data: ModelData) -> FloatArray:
    """Quantiles of the known marks, so heaps are knots. Marks past the end knots use those."""
    known = data.events.mark[~np.isnan(data.events.mark)]
    if len(known) == 0:
        return known
    return np.unique(
        np.quantile(known, np.linspace(0.01, 0.99, _MOST_KNOTS), method="inverted_cdf")
    )


@dataclass(frozen=True)
class _Knot:
    """One fit's jumps for the average subject, at some events."""

    events: IntArray
    log_jump: FloatArray
    coefficients: FloatArray
    unknown: BoolArray  # the coefficients that this fit could not estimate

    def for_profile(self, data: ModelData, profile: Profile) -> FloatArray | None:
        """None if the profile differs from every event's spell in the unestimated columns."""
        if self.unknown.any():
            spells = data.events.spell[self.events[np.isfinite(self.log_jump)]]
            seen = data.design.z[np.ix_(spells, self.unknown)]
            if not np.isclose(seen, profile.z[self.unknown]).all(axis=1).any():
                return None
        with np.errstate(over="ignore"):
            return np.exp(self.log_jump + self.coefficients @ profile.z)


@dataclass(frozen=True)
class Jumps:
    size: FloatArray  # by event; 0 outside the profile's stratum, NaN if there is no estimate
    is_borrowed: bool  # whether the non-mark-specific model stood in at some knot


class HazardJumps:
    def __init__(self, data: ModelData, windows: list[Window], pooled: WindowFit) -> None:
        self._data = data
        weight, unit = data.marked_weight, data.events.unit_mark
        knots = data.scale.to_unit(np.array([window.mark for window in windows], dtype=float))
        self._shares = [
            _nonzero(weight * np.interp(np.nan_to_num(unit), knots, hat))
            for hat in np.eye(len(knots))
        ]
        windows = [_widened(data, window) for window in windows]
        fits = map_on_cores(lambda w: fit_window(data, w), windows, data.working_bytes)
        unknown = data.events.weight * (weight == 0)
        if data.known_marks is None and unknown.any():
            self._shares.append(_nonzero(unknown))
            fits.append(fit_events(data, unknown))
        pairs = zip(fits, self._shares, strict=True)
        self._knots = [self._knot(one, events) for one, (events, _) in pairs]
        self._pooled = self._knot(pooled, np.arange(len(weight)))

    def for_profile(self, profile: Profile) -> Jumps:
        data = self._data
        size = np.zeros(data.counts.events)
        pooled = None if self._pooled is None else self._pooled.for_profile(data, profile)
        is_borrowed = False
        for knot, (events, share) in zip(self._knots, self._shares, strict=True):
            jump = None if knot is None else knot.for_profile(data, profile)
            if jump is None:
                is_borrowed = True
                jump = np.full(len(events), np.nan) if pooled is None else pooled[events]
            size[events] += share * jump
        size[data.timeline.slot_stratum[data.events.slot] != profile.stratum] = 0
        return Jumps(size, is_borrowed)

    def _knot(self, fitted: WindowFit, events: IntArray) -> _Knot | None:
        data, design = self._data, self._data.design
        if fitted.restart is None or len(events) == 0:
            return None
        coefficients = fitted.restart.coefficients[: len(design.spread)]
        log_risk = design.z @ coefficients
        log_risk[design.on_sides(fitted.restart.empty_sides)] = -np.inf
        shift = log_risk.max()
        risk_sets = RiskSets(data.timeline, data.events.slot[events])
        totals = risk_sets.totals(np.exp(log_risk - shift))[risk_sets.time_of_event]
        # An event in a level that this fit left out says nothing about the other levels.
        is_compared = np.isfinite(log_risk[data.events.spell[events]]) & (totals > 0)
        log_jump = -np.log(np.where(is_compared, totals, np.inf)) - shift
        return _Knot(events, log_jump, coefficients, np.isnan(fitted.estimate))


def _widened(data: ModelData, window: Window) -> Window:
    """A bandwidth that suits the user's marks can hold too few events at a knot in the tail."""
    assert window.mark is not None and window.bandwidth is not None
    wanted = EVENTS_A_COEFFICIENT * len(data.design.spread)
    return Window(window.mark, max(window.bandwidth, holding(data, window.mark, wanted)))


def _nonzero(weight: FloatArray) -> tuple[IntArray, FloatArray]:
    events = np.flatnonzero(weight)
    return events, weight[events]
