"""Kernels on [-1, 1], each with height 1 at 0. Their scale cancels in the fit."""

from collections.abc import Callable

import numpy as np

from .arrays import FloatArray
from .tolerances import WINDOW_EDGE

KernelFunction = Callable[[FloatArray], FloatArray]


def _compact(shape: KernelFunction) -> KernelFunction:
    def kernel(distance: FloatArray) -> FloatArray:
        size = np.abs(distance)
        return np.where(size < 1 - WINDOW_EDGE, shape(size), 0.0)  # an unknown mark, NaN, gets 0

    return kernel


KERNELS: dict[str, KernelFunction] = {
    "epanechnikov": _compact(lambda x: 1 - x * x),
    "biweight": _compact(lambda x: (1 - x * x) ** 2),
    "triweight": _compact(lambda x: (1 - x * x) ** 3),
    "triangular": _compact(lambda x: 1 - x),
    "tricube": _compact(lambda x: (1 - x * x * x) ** 3),
    "uniform": _compact(np.ones_like),
}
