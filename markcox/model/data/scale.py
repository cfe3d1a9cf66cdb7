"""Marks in the user's units, to the unit scale and back."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from markcox.model.arrays import FloatArray
from markcox.model.settings import Transform

_FORWARD = {"identity": np.positive, "sqrt": np.sqrt, "log1p": np.log1p}
_BACKWARD = {"identity": np.positive, "sqrt": np.square, "log1p": np.expm1}


@dataclass(frozen=True)
class MarkScale:
    """Sends `low` to 0 and `high` to 1. Marks beyond them are not clipped."""

    transform: Transform
    low: float
    high: float

    def to_unit(self, marks: ArrayLike) -> FloatArray:
        start, end = self._ends()
        return (_FORWARD[self.transform](np.asarray(marks, dtype=float)) - start) / (end - start)

    def from_unit(self, units: ArrayLike) -> FloatArray:
        start, end = self._ends()
        transformed = start + np.asarray(units, dtype=float) * (end - start)
        if self.transform != "identity":  # these marks stop at 0
            transformed = np.maximum(transformed, 0)
        with np.errstate(over="ignore"):
            return _BACKWARD[self.transform](transformed)

    def _ends(self) -> FloatArray:
        return _FORWARD[self.transform](np.array([self.low, self.high], dtype=float))
