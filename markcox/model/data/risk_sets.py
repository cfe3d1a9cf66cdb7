"""Sums over risk sets, and their transpose, in time linear in the gaps.

Covariates belong to subjects, so a sparse subjects x times matrix of weights holds all that the
gaps have to say. A gap of length t is at risk at t: ties are Breslow's.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array

from markcox.model.arrays import FloatArray, IntArray, accumulate, row_starts
from markcox.model.tolerances import TIED_GAPS


@dataclass(frozen=True)
class Timeline:
    """The analysed gaps, sorted by subject. A slot is one distinct time in one stratum."""

    subject: IntArray
    weight: FloatArray
    slot: IntArray
    starts: IntArray  # where each subject's gaps begin
    slot_time: FloatArray
    slot_stratum: IntArray


def build_timeline(
    subject: IntArray, gap: FloatArray, weight: FloatArray, stratum_of_subject: IntArray
) -> Timeline:
    times, slot = np.unique(gap, return_inverse=True)
    is_new = np.diff(times, prepend=-np.inf) > TIED_GAPS * times
    times, slot = times[is_new], (np.cumsum(is_new) - 1)[slot]
    strata = np.zeros(len(times), dtype=np.int64)
    if stratum_of_subject.any():
        keys = stratum_of_subject[subject].astype(np.int64) * len(times) + slot
        keys, slot = np.unique(keys, return_inverse=True)
        strata, times = keys // len(times), times[keys % len(times)]
    starts = row_starts(subject, len(stratum_of_subject))
    return Timeline(subject, weight, slot.astype(np.int32), starts, times, strata)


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
        # By coordinates: compressed rows of a few gaps each would multiply at half the speed.
        self.last_at_risk = coo_array(
            (
                timeline.weight * is_reached.take(timeline.slot),
                (timeline.subject, np.maximum(latest, 0).take(timeline.slot)),
            ),
            shape=(len(timeline.starts) - 1, self.times),
        )
        self.is_first_time = np.diff(stratum, prepend=-1) != 0  # of its stratum
        ends = [*np.flatnonzero(self.is_first_time), self.times]
        self._strata = [slice(start, end) for start, end in pairwise(ends)]

    @cached_property
    def _by_time(self) -> coo_array:
        return self.last_at_risk.T

    def totals(self, by_subject: FloatArray) -> FloatArray:
        """At each time, the weighted sum over the gaps at risk."""
        return self.accumulate_backward(np.atleast_1d(self._by_time @ by_subject))

    def exposure(self, by_time: FloatArray) -> FloatArray:
        """For each subject, the weighted sum over its gaps' times at risk. Overwrites `by_time`."""
        return np.atleast_1d(self.last_at_risk @ self.accumulate_forward(by_time))

    def accumulate_forward(self, by_time: FloatArray) -> FloatArray:
        for stratum in self._strata:
            accumulate(by_time[stratum])
        return by_time

    def accumulate_backward(self, by_time: FloatArray) -> FloatArray:
        for stratum in self._strata:
            accumulate(by_time[stratum][::-1])
        return by_time
