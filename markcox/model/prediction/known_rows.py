"""Whether rows of covariates are among some known rows, apart from rounding.

SciPy's KDTree would do, but importing it takes longer than several fits.
"""

import numpy as np

from markcox.model.arrays import BoolArray, FloatArray

_SAME_ROW = 1e-6  # a distance, in standard deviations


class KnownRows:
    """Rows that are close together are also close along any one direction, so we sort along one."""

    def __init__(self, rows: FloatArray) -> None:
        direction = np.random.default_rng(0).standard_normal(rows.shape[1])
        self._direction = direction / np.linalg.norm(direction)
        # Two different rows practically never share a place, so this keeps one of each.
        self._places, first = np.unique(rows @ self._direction, return_index=True)
        self._rows = rows[first]

    def include(self, rows: FloatArray) -> BoolArray:
        places = rows @ self._direction
        start, stop = np.searchsorted(self._places, [places - _SAME_ROW, places + _SAME_ROW])
        is_known = np.zeros(len(rows), dtype=bool)
        while len(waiting := np.flatnonzero((start < stop) & ~is_known)):
            distance = np.linalg.norm(rows[waiting] - self._rows[start[waiting]], axis=1)
            is_known[waiting] = distance <= _SAME_ROW
            start += 1
        return is_known
