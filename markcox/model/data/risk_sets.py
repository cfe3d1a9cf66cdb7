"""Sums over risk sets, in time linear in the number of gaps.

Covariates are constant within a spell. So one sparse spells x times matrix, which holds each
weight at the last time that it is at risk, gives every risk set's total by a cumulative sum.
A gap of length t is at risk at t, which is Breslow's rule for ties.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array

from markcox.model.arrays import FloatArray, IntArray, accumulate
from markcox.model.threads import cached_property
from markcox.model.tolerances import TIED_GAPS


@dataclass(frozen=True)
class Timeline:
    """Who is at risk when. Each entry puts a spell at risk, with a weight, from 0 to a slot.

    A slot is one distinct time in one stratum. Entries are sorted by spell. A spell that starts
    late has a negative entry up to its start, just before its positive one.
    """

    spell: IntArray
    weight: FloatArray
    slot: IntArray
    starts: IntArray  # where each spell's entries begin
    slot_time: FloatArray
    slot_stratum: IntArray

    @cached_property
    def late_starts(self) -> IntArray:
        return np.flatnonzero(self.weight < 0)


def find_slots(time: FloatArray, stratum: IntArray) -> tuple[IntArray, FloatArray, IntArray]:
    """The slot of each time, and then each slot's time and stratum."""
    times, slot = _distinct(time)
    is_new = np.diff(times, prepend=-np.inf) > TIED_GAPS * times
    times, slot = times[is_new], (np.cumsum(is_new) - 1)[slot]
    strata = np.zeros(len(times), dtype=np.int64)
    if stratum.any():
        keys, slot = _distinct(stratum.astype(np.int64) * len(times) + slot)
        strata, times = keys // len(times), times[keys % len(times)]
    return slot.astype(np.int32), times, strata


def _distinct(values: np.ndarray) -> tuple[np.ndarray, IntArray]:
    """As `np.unique` with the inverse. Whole days are counted, which is quicker than sorting."""
    if (
        values.max(initial=0) > 4 * len(values)
        or ((whole := values.astype(np.intp)) != values).any()
    ):
        return np.unique(values, return_inverse=True)
    is_present = np.bincount(whole) > 0
    return np.flatnonzero(is_present).astype(values.dtype), (np.cumsum(is_present) - 1)[whole]


class RiskSets:
    """The risk sets at the times of some events. Other times add nothing to a fit."""

    def __init__(self, timeline: Timeline, event_slots: IntArray) -> None:
        is_used = np.zeros(len(timeline.slot_time), dtype=bool)
        is_used[event_slots] = True
        latest = np.cumsum(is_used, dtype=np.int32) - 1
        stratum = timeline.slot_stratum[is_used]
        # A gap that ends before its stratum's first event is in no risk set.
        is_reached = (latest >= 0) & (stratum[latest] == timeline.slot_stratum)
        self.times = len(stratum)
        self.time_of_event = latest[event_slots]
        self.starts = timeline.starts
        weight = timeline.weight * is_reached.take(timeline.slot)
        time = np.maximum(latest, 0).take(timeline.slot)
        # A spell with no event time in it is dropped, as its entries would only add rounding.
        late = timeline.late_starts
        empty = late[(time[late] == time[late + 1]) & (weight[late] != 0)]
        weight[empty] = weight[empty + 1] = 0
        # The coordinate format multiplies twice as fast as compressed rows of a few entries each.
        self.last_at_risk = coo_array(
            (weight, (timeline.spell, time)), shape=(len(timeline.starts) - 1, self.times)
        )
        self.is_first_time = np.diff(stratum, prepend=-1) != 0  # of its stratum
        ends = [*np.flatnonzero(self.is_first_time), self.times]
        self._strata = [slice(start, end) for start, end in pairwise(ends)]

    @cached_property
    def _by_time(self) -> coo_array:
        return self.last_at_risk.T

    def totals(self, by_spell: FloatArray) -> FloatArray:
        """At each time, the weighted sum over the gaps at risk."""
        return self.accumulate_backward(np.atleast_1d(self._by_time @ by_spell))

    def exposure(self, by_time: FloatArray) -> FloatArray:
        """For each spell, the weighted sum over its times at risk. Overwrites `by_time`."""
        return np.atleast_1d(self.last_at_risk @ self.accumulate_forward(by_time))

    def accumulate_forward(self, by_time: FloatArray) -> FloatArray:
        for stratum in self._strata:
            accumulate(by_time[stratum])
        return by_time

    def accumulate_backward(self, by_time: FloatArray) -> FloatArray:
        for stratum in self._strata:
            accumulate(by_time[stratum][::-1])
        return by_time
