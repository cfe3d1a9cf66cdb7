"""How the events' known marks lie on the unit scale."""

import numpy as np
from numpy.typing import ArrayLike

from markcox.model.arrays import FloatArray, IntArray
from markcox.model.tolerances import WINDOW_EDGE


class MarkDistribution:
    def __init__(self, unit: FloatArray) -> None:
        """From each event's mark, which is NaN if unknown."""
        self.marks, self.events = np.unique(unit[~np.isnan(unit)], return_counts=True)
        self._before = np.append(0, np.cumsum(self.events))
        self.total = int(self._before[-1])

    def below(self, marks: ArrayLike) -> IntArray:
        """The number of events with a lower mark."""
        return self._before[np.searchsorted(self.marks, marks)]

    def up_to(self, marks: ArrayLike) -> IntArray:
        return self._before[np.searchsorted(self.marks, marks, side="right")]

    def quantiles(self, shares: ArrayLike) -> FloatArray:
        return self.marks[np.searchsorted(self._before[1:], np.multiply(shares, self.total))]

    def largest_share(self, length: float) -> float:
        """The largest share of the events that fits inside an interval of this length."""
        inside = self.below(self.marks + length * (1 - WINDOW_EDGE)) - self._before[:-1]
        return float(inside.max(initial=0) / max(self.total, 1))

    def narrowest_window(self, centre: float, wanted: int) -> float:
        """The least bandwidth that gives weight to `wanted` events.

        An event on the edge has weight 0, so the edge goes halfway to the next distinct mark. Just
        past the last one needed, it would count a whole heap of doses and give it almost no weight.
        """
        if self.total == 0:
            return 1.0
        distance = np.abs(self.marks - centre)
        order = np.argsort(distance, kind="stable")
        held = np.cumsum(self.events[order])
        last = distance[order[np.searchsorted(held, min(wanted, self.total))]]
        beyond = distance[distance > last * (1 + 4 * WINDOW_EDGE) + 1e-12]
        return float((last + beyond.min()) / 2 if len(beyond) else 1.05 * last) or 1.0
