"""Fits at several marks, with each subject's or cluster's influence on each of them.

The cross-products of the influences are the covariance of the whole curve, so bands, contrasts
and tests need no refit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from markcox.model.arrays import FloatArray, IntArray
from markcox.model.bandwidth.blurring import with_window_statuses
from markcox.model.data.model_data import ModelData
from markcox.model.solver.event_counts import EventCounts
from markcox.model.solver.solution import Solution
from markcox.model.solver.window_fit import (
    Window,
    WindowFit,
    fit_with_influence,
    influence,
    rebuild,
)
from markcox.model.threads import cached_property, map_on_cores, single_threaded_blas

# More units than this are added up in groups, each unit with a random sign. That bounds memory,
# and moves a correlation by about 1 / sqrt(this), or 0.007.
_MOST_GROUPS = 20_000


@dataclass(frozen=True, repr=False)
class WindowEvidence:
    """What the tests keep of a local-constant fit. Coefficients are standardised."""

    coefficients: FloatArray
    inverse: FloatArray  # of the information
    flat: FloatArray  # the directions without information, as columns
    observed: FloatArray
    expected: FloatArray
    restored: FloatArray  # for the spells that just one term left out: `expected_if_kept`

    @property
    def estimated(self) -> int:
        """The number of coefficients that the window determines."""
        return len(self.flat) - self.flat.shape[1]

    @classmethod
    def of(cls, data: ModelData, solution: Solution) -> "WindowEvidence":
        design, counts, empty = data.design, EventCounts(solution), solution.restart.empty_sides
        times_left_out = np.zeros(len(design.z), dtype=np.int16)
        for term in np.unique(design.term_of_column[empty.any(axis=0)]):
            times_left_out += design.on_sides(empty & (design.term_of_column == term))
        return cls(
            solution.coefficients,
            solution.curvature.inverse,
            solution.curvature.flat,
            counts.observed.astype(np.float32),
            counts.expected.astype(np.float32),
            (counts.expected_if_kept * (times_left_out == 1)).astype(np.float32),
        )


@dataclass(frozen=True, repr=False)
class Joint:
    fits: tuple[WindowFit, ...]  # by ascending mark
    unit_marks: FloatArray
    influences: FloatArray  # on standardised coefficients: coefficients x marks x groups
    group: IntArray  # of each subject or cluster
    sign: FloatArray  # with which it enters its group
    evidence: tuple[WindowEvidence | None, ...]  # None for a failed or a local-linear fit

    @cached_property
    def estimate(self) -> FloatArray:
        """Coefficients x marks, as is `std_error`."""
        return np.array([one.estimate for one in self.fits]).T

    @cached_property
    def std_error(self) -> FloatArray:
        return np.array([one.std_error for one in self.fits]).T

    @cached_property
    def across_marks(self) -> FloatArray:
        """Each coefficient's correlation with itself: coefficients x marks x marks."""
        with single_threaded_blas():
            products = np.array([one @ one.T for one in self.influences], dtype=float)
        length = np.sqrt(np.diagonal(products, axis1=1, axis2=2))
        length = np.where(np.isnan(self.estimate) | (length == 0), np.inf, length)
        return products / (length[:, :, None] * length[:, None, :])


def join(
    data: ModelData, windows: Sequence[Window], fitted: Mapping[Window, WindowFit], seed: int
) -> Joint:
    """Fits those of `windows` that are not yet `fitted`."""
    windows = sorted(windows, key=lambda window: window.mark or 0)
    units = data.counts.clusters or data.counts.subjects
    group, sign, pooling = np.arange(units), np.ones(units), None
    if units > _MOST_GROUPS:
        random = np.random.default_rng(seed)
        group, sign = random.permutation(units) % _MOST_GROUPS, random.choice([-1.0, 1.0], units)
        pooling = csr_array((sign, (group, np.arange(units))))
    # Single precision halves the time of the cross-products, and is ample for a correlation.
    shape = (len(data.design.spread), len(windows), min(units, _MOST_GROUPS))
    influences = np.zeros(shape, dtype=np.float32)

    def fill(place: int) -> tuple[WindowFit, WindowEvidence | None]:
        window = windows[place]
        if one := fitted.get(window):
            solution = rebuild(data, one)
            blocks = [] if solution is None else list(influence(data, window, solution))
        else:
            one, solution, blocks = fit_with_influence(data, window)
        if blocks and pooling is not None:
            blocks = [pooling @ np.vstack(blocks)]
        start = 0
        for block in blocks:
            influences[:, place, start : start + len(block)] = block.astype(np.float32).T
            start += len(block)
        if solution is None or (data.degree and window.mark is not None):
            return one, None
        return one, WindowEvidence.of(data, solution)

    fits, evidence = zip(*map_on_cores(fill, range(len(windows)), data.working_bytes), strict=True)
    marks = data.scale.to_unit(np.array([window.mark for window in windows], dtype=float))
    return Joint(tuple(with_window_statuses(data, fits)), marks, influences, group, sign, evidence)
