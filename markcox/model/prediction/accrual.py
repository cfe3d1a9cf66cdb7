"""How some weighted events add up over time for a profile z, under the rates method.

At each event time u the profile gains a jump, which is Breslow's estimate:

    jump(u) = exp(b'z) d(u) / S0(u),    where d(u) is the weight of the events at u.

For any numbers g(u), subject i's influence on the sum of g(u) jump(u) is

    sum over u of  g(u) exp(b'z) dM_i(u) / S0(u)  +  H' (its influence on b),
    H = sum over u of  g(u) jump(u) (z - Zbar(u)),

where dM_i is the subject's observed less its expected weight (Lin, Wei, Yang and Ying, 2000).
Covariates are fixed here, so each subject is one spell.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from markcox.model.arrays import BoolArray, FloatArray
from markcox.model.data.design import Design
from markcox.model.data.model_data import ModelData
from markcox.model.data.risk_sets import RiskSets
from markcox.model.solver.solution import Solution, WeightedEvents
from markcox.model.solver.window_fit import cluster_residuals
from markcox.model.threads import cached_property
from markcox.model.tolerances import SHARE_OF_DIRECTION

from .profiles import Profile


@dataclass(frozen=True)
class EventWeights:
    weight: FloatArray  # for each event
    is_marked: bool  # whether it includes the weights that stand in for unknown marks


@dataclass(frozen=True, repr=False)
class Ratios:
    """The coefficients b, which an accrual may borrow from other events than its own."""

    solution: Solution
    is_marked: bool


def fit_ratios(data: ModelData, events: EventWeights) -> Ratios | None:
    solution = WeightedEvents(data, events.weight).solve()[0] if events.weight.any() else None
    return None if solution is None else Ratios(solution, events.is_marked)


class Accrual:
    def __init__(self, data: ModelData, events: EventWeights, ratios: Ratios | None) -> None:
        """Some event must have weight. Without `ratios`, the covariates have no effect."""
        self._data, self._ratios, self._is_marked = data, ratios, events.is_marked
        self._coefficients: FloatArray = np.zeros(len(data.design.spread))
        if ratios is not None:
            self._coefficients = ratios.solution.coefficients
        log_risk = data.design.packed.times(self._coefficients)
        if ratios is not None:
            log_risk[ratios.solution.point.likelihood.sample.left_out] = -np.inf
        self._shift = log_risk.max()
        self._risk = np.exp(log_risk - self._shift)

        self._events = np.flatnonzero(events.weight)
        self._weight, slots = events.weight[self._events], data.events.slot[self._events]
        self._risk_sets = RiskSets(data.timeline, slots)
        self._totals = self._risk_sets.totals(self._risk)
        self._baseline = np.bincount(self._risk_sets.time_of_event, self._weight) / self._totals
        slots = np.unique(slots)
        self.times = data.timeline.slot_time[slots]  # ascending within each stratum
        self._stratum = data.timeline.slot_stratum[slots]

    def jumps(self, profile: Profile) -> FloatArray:
        """One for each of `times`. Those in other strata are 0."""
        return self._relative_risk(profile) * self._baseline

    def can_estimate(self, profile: Profile) -> bool:
        """Whether the jumps are finite, and depend on no coefficient that lacks an estimate."""
        jumps = self.jumps(profile)
        if not np.isfinite(jumps).all():
            return False
        if self._ratios is None or not jumps.any():
            return True
        flat = self._ratios.solution.curvature.flat
        expected = self._risk * self._risk_sets.exposure(jumps / self._totals)
        mean = self._data.design.packed.sums(expected) / jumps.sum()
        return bool(np.abs((profile.z - mean) @ flat).max(initial=0) < SHARE_OF_DIRECTION)

    def influences(self, profile: Profile, g: FloatArray) -> FloatArray:
        """Clusters (or subjects) x sums, where `g` is times x sums."""
        data, time = self._data, self._risk_sets.time_of_event
        per_event = g * (self._relative_risk(profile) / self._totals)[:, None]
        expected = self._risk[:, None] * self._risk_sets.exposure(
            per_event * self._baseline[:, None]
        )
        found = self._observed @ per_event - expected
        if self._is_marked and data.known_marks is not None:
            found += data.known_marks.correction(
                self._events, per_event[time] * self._weight[:, None]
            )
        if data.cluster_sums is not None:
            found = data.cluster_sums @ found
        if self._ratios is not None:
            slope = np.outer(profile.z, self.jumps(profile) @ g) - data.design.z.T @ expected
            solution = self._ratios.solution
            projection, is_narrow = solution.curvature.inverse, slope.shape[1] < len(slope)
            blocks = cluster_residuals(
                data, solution.point, solution.events,
                projection @ slope if is_narrow else projection, self._ratios.is_marked,
            )  # fmt: skip
            found += np.vstack([block if is_narrow else block @ slope for block in blocks])
        return found

    @cached_property
    def _observed(self) -> csr_array:
        """The weight of each subject's events at each time."""
        places = (self._data.events.subject[self._events], self._risk_sets.time_of_event)
        return csr_array((self._weight, places), (len(self._risk), len(self.times)))

    def _relative_risk(self, profile: Profile) -> FloatArray:
        with np.errstate(over="ignore"):
            risk = np.exp(self._coefficients @ profile.z - self._shift)
        return np.where(self._stratum == profile.stratum, risk, 0)


def support(data: ModelData, events: EventWeights, profile: Profile) -> int:
    """The fewest subjects with one of these events, in the profile's stratum or any of its groups.

    Its groups are its levels, and the sides of each number that it is on (see `Design.sides`).
    """
    is_chosen = events.weight > 0
    has_event = np.zeros(data.counts.subjects, dtype=bool)
    has_event[data.events.subject[is_chosen]] = True
    is_chosen &= data.timeline.slot_stratum[data.events.slot] == profile.stratum
    in_stratum = np.count_nonzero(np.bincount(data.events.subject[is_chosen]))
    by_side = data.design.count_by_side(has_event)[_sides_of(data.design, profile)]
    return int(by_side.min(initial=in_stratum))


def _sides_of(design: Design, profile: Profile) -> BoolArray:
    lowest, margin = design.lowest, SHARE_OF_DIRECTION * design.extent
    upper, lower = profile.z > lowest + margin, profile.z < lowest + design.extent - margin
    at_reference = np.bincount(design.term_of_column, upper)[design.term_of_column] == 0
    return np.array([upper, np.where(design.is_indicator, at_reference, lower)]) & (
        design.extent > 0
    )
