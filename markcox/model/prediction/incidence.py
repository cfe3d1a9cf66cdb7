"""From the hazard's jumps to values by each day, with the slopes that their intervals need.

Every value F_k(d), for kind k by day d, has a slope in the jump of kind j at a time t <= d of

    (j == k) own(t)  +  shared_k(t)  -  F_k(d) loss(t).

So a rule only has to supply those three. Arrays have time first and profiles last.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from markcox.model.arrays import FloatArray, IntArray, spans
from markcox.model.data.risk_sets import Timeline

from .cohorts import Population
from .increments import Increments

_MOST_NUMBERS = 2_000_000  # in an array of times x kinds x profiles


@dataclass(frozen=True, repr=False)
class Course:
    """Each array has a first row for the start, before any event time."""

    value: FloatArray  # times x kinds x profiles
    surviving: FloatArray  # times x profiles
    own: FloatArray
    shared: FloatArray
    loss: FloatArray


Rule = Callable[[FloatArray], Course]


def cumulative(jumps: FloatArray) -> Course:
    ones = np.ones_like(jumps[:, 0])
    return Course(np.cumsum(jumps, axis=0), ones, ones, np.zeros_like(jumps), 0 * ones)


def product_limit(jumps: FloatArray) -> Course:
    """Aalen and Johansen's product. Jumps that add up to more than 1 are scaled down to 1."""
    total = jumps.sum(axis=1)
    scale, left = 1 / np.maximum(total, 1), 1 - np.minimum(total, 1)
    loss = np.divide(1, left, out=np.zeros_like(left), where=left > 0)
    return _chances(jumps, left, scale, -(scale**2) * (total >= 1), loss)


def exponential(jumps: FloatArray) -> Course:
    """Survival is exp(-cumulative hazard), as is usual for the ordinary Cox model."""
    total = np.maximum(jumps.sum(axis=1), 1e-300)
    left, scale = np.exp(-total), -np.expm1(-total) / total
    return _chances(jumps, left, scale, (left - scale) / total, np.ones_like(total))


def _chances(
    jumps: FloatArray, left: FloatArray, scale: FloatArray, bend: FloatArray, loss: FloatArray
) -> Course:
    """A jump times `scale` is a chance, and `bend` is the slope of `scale` in the total jump."""
    surviving = np.cumprod(left, axis=0)
    before = np.vstack([surviving[:1], surviving[:-1]])
    own = before * scale
    value = np.cumsum(jumps * own[:, None], axis=0)
    shared = value * loss[:, None] + jumps * (before * bend)[:, None]
    return Course(value, surviving, own, shared, loss)


class Incidence:
    """A population's mean values. A column is one day and kind, and days ascend."""

    def __init__(
        self,
        increments: Increments,
        timeline: Timeline,
        rule: Rule,
        population: Population,
        risks: FloatArray,
        days: FloatArray,
    ) -> None:
        """`risks` is parts x profiles."""
        self._increments, self._rule, self._days = increments, rule, days
        columns, (parts, profiles) = len(days) * increments.kinds, risks.shape
        self.values = np.zeros((profiles, columns))
        self.surviving = np.ones((profiles, len(days)))
        self.by_cell = np.zeros((len(increments.slot), columns))
        self.by_coefficient = np.zeros((parts, population.z.shape[1], columns))
        # The first of the days that includes each cell.
        first_day = np.searchsorted(days, timeline.slot_time[increments.slot])
        for stratum in np.unique(population.stratum):
            is_used = (timeline.slot_stratum[increments.slot] == stratum) & (first_day < len(days))
            if not is_used.any():
                continue
            cells, members = np.flatnonzero(is_used), np.flatnonzero(population.stratum == stratum)
            slots, time = np.unique(increments.slot[cells], return_inverse=True)
            passed = np.searchsorted(timeline.slot_time[slots], days, side="right")
            size = increments.kinds * max(len(slots), parts * len(days))
            for some in spans(len(members), _MOST_NUMBERS // size):
                rows = members[some]
                self._add(population, rows, risks[:, rows], cells, time + 1, first_day, passed)

    def _add(
        self,
        population: Population,
        rows: IntArray,
        risks: FloatArray,
        cells: IntArray,
        time: IntArray,
        first_day: IntArray,
        passed: IntArray,
    ) -> None:
        """Adds the profiles `rows`, of one stratum. `time` counts its event times from 1."""
        increments, days, kinds = self._increments, len(self._days), self._increments.kinds
        part, kind, size = increments.part[cells], increments.kind[cells], increments.size[cells]
        times, parts, first_day = time.max() + 1, len(risks), first_day[cells]
        jumps = csr_array((size, (time * kinds + kind, part)), (times * kinds, parts)) @ risks
        course = self._rule(jumps.reshape(times, kinds, -1))
        value = course.value[passed]
        self.values[rows] = value.reshape(days * kinds, -1).T
        self.surviving[rows] = course.surviving[passed].T

        weighted = risks * population.share[rows]
        direct = (course.shared @ weighted.T)[time, :, part]
        direct[np.arange(len(cells)), kind] += (course.own @ weighted.T)[time, part]
        slopes = np.tile(direct, days)
        slopes -= (course.loss[time] * weighted[part]) @ self.values[rows]
        slopes *= np.repeat(first_day[:, None] <= np.arange(days), kinds, axis=1)
        self.by_cell[cells] += slopes

        # The slope in the log of a part's relative risk adds up its cells' jumps times slopes.
        place = part * days + first_day
        by_day = csr_array((size, (place, time)), (parts * days, times))
        by_kind = csr_array((size, (place * kinds + kind, time)), (parts * days * kinds, times))
        shape = (parts, days, kinds, -1)
        gain = (by_kind @ course.own).reshape(shape)
        gain += (by_day @ course.shared.reshape(times, -1)).reshape(shape)
        loss = (by_day @ course.loss).reshape(parts, days, 1, -1)
        in_log_risk = np.cumsum(gain, axis=1) - value * np.cumsum(loss, axis=1)
        in_log_risk = in_log_risk.reshape(parts, days * kinds, -1) * weighted[:, None]
        self.by_coefficient += (in_log_risk @ population.z[rows]).transpose(0, 2, 1)
