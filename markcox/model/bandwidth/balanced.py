"""A narrow window at each mark, centred on it, for marks that are skewed or heaped.

The rule looks only at where the marks lie, so it needs no fit, and noise in the estimates cannot
steer it. The number of events in a window grows as the total to the power 2/3. At that rate the
bias of even a one-sided window shrinks as fast as the standard error does.
"""

import math

import numpy as np

from markcox.model.arrays import FloatArray
from markcox.model.kernels import KERNELS, KernelFunction
from markcox.model.tolerances import EVENTS_A_COEFFICIENT, FEWEST_EVENTS

from .marks import MarkDistribution

_SIZE = 7.0  # at the median mark: 1,300 of 10,000 events, or 6,000 of 100,000
_WIDENINGS = np.geomspace(1, 3, 13)
_OFF_CENTRE = 0.1  # how far a window's mean mark may stray, as a share of the narrowest bandwidth


def balanced_bandwidths(
    distribution: MarkDistribution, centres: FloatArray, kernel: str, coefficients: int
) -> FloatArray:
    total = distribution.total
    if total == 0:
        return np.ones(len(centres))
    fewest = min(max(FEWEST_EVENTS, EVENTS_A_COEFFICIENT * coefficients), total / 4)
    # Towards either end the same number of events spans more marks, so windows there take fewer.
    below = (distribution.below(centres) + distribution.up_to(centres)) / 2
    wanted = np.maximum(_SIZE * (below * (total - below) / total) ** (2 / 3), fewest)
    wanted = np.minimum(wanted, total / 4)
    return np.array(
        [
            _centred(distribution, KERNELS[kernel], centre, math.ceil(count))
            for centre, count in zip(centres, wanted, strict=True)
        ]
    )


def _centred(
    distribution: MarkDistribution, kernel: KernelFunction, centre: float, wanted: int
) -> float:
    """Between two heaps, the narrowest window holds only the nearer one. This widens it."""
    widths = distribution.narrowest_window(centre, wanted) * _WIDENINGS
    is_near = np.abs(distribution.marks - centre) < widths[-1]
    distance = distribution.marks[is_near] - centre
    weights = kernel(distance / widths[:, None]) * distribution.events[is_near]
    off_centre = np.abs(weights @ distance) / weights.sum(axis=1) / widths[0]
    # Rounding makes ties exact, so that the narrowest of equally good windows is taken.
    return float(widths[np.argmin(np.maximum(off_centre, _OFF_CENTRE).round(9))])
