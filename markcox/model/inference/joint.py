"""The joint distribution of estimates across marks, from each subject's influence on each fit.

A Gaussian multiplier for each subject, times its influences, summed over subjects, is a draw of
the estimates' errors. Given the data, such a draw is exactly normal, with the cross-products of
the influences as its covariance. So subjects are summed out once, and draws need no refit and no
further pass over them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from markcox.model.arrays import FloatArray
from markcox.model.data.model_data import ModelData
from markcox.model.solver.window_fit import (
    Window,
    WindowFit,
    fit_with_influence,
    influence,
    rebuild,
)
from markcox.model.threads import map_on_cores

# Past this many subjects they share multipliers, each with a random sign of its own. That bounds
# memory, and moves a correlation by about 1 / sqrt(this), or 0.007.
_MOST_MULTIPLIERS = 20_000


@dataclass(frozen=True)
class Joint:
    fits: tuple[WindowFit, ...]  # by ascending mark
    unit_marks: FloatArray
    correlation: tuple[FloatArray, ...]  # for each term: levels x marks x levels x marks
    term_columns: tuple[slice, ...]

    @cached_property
    def estimate(self) -> FloatArray:
        """Coefficients x marks, as are `std_error` and `is_reliable`."""
        return np.array([one.estimate for one in self.fits]).T

    @cached_property
    def std_error(self) -> FloatArray:
        return np.array([one.std_error for one in self.fits]).T

    @cached_property
    def is_reliable(self) -> np.ndarray:
        return np.array([one.is_reliable for one in self.fits]).T

    @cached_property
    def across_marks(self) -> FloatArray:
        """Each coefficient's correlation with itself: coefficients x marks x marks."""
        return np.concatenate([np.einsum("imin->imn", block) for block in self.correlation])


def join(
    data: ModelData, windows: Sequence[Window], fitted: Mapping[Window, WindowFit], seed: int
) -> Joint:
    """Fits those of `windows` that are not yet `fitted`."""
    windows = sorted(windows, key=lambda window: window.mark or 0)
    sharing = _sharing(data.counts.clusters or data.counts.subjects, seed)
    units = min(data.counts.clusters or data.counts.subjects, _MOST_MULTIPLIERS)
    columns = len(data.design.spread)
    # Single precision halves the time of the cross-products, and is ample for a correlation.
    influences = np.zeros((columns, len(windows), units), dtype=np.float32)

    def fill(place: int) -> WindowFit:
        window = windows[place]
        if one := fitted.get(window):
            solution = rebuild(data, one)
            blocks = [] if solution is None else list(influence(data, window, solution))
        else:
            one, blocks = fit_with_influence(data, window)
        if blocks and sharing is not None:
            blocks = [sharing @ np.vstack(blocks)]
        scale, start = np.nan_to_num(1 / (one.std_error * data.design.spread)), 0
        for block in blocks:
            block *= scale
            influences[:, place, start : start + len(block)] = block.T
            start += len(block)
        return one

    fits = map_on_cores(fill, range(len(windows)), data.working_bytes)
    ends = np.cumsum([len(term.compared_levels) for term in data.design.terms])
    blocks = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    correlation = map_on_cores(
        lambda block: _correlation(influences[block]), blocks, data.working_bytes
    )
    marks = data.scale.to_unit(np.array([window.mark for window in windows], dtype=float))
    return Joint(tuple(fits), marks, tuple(correlation), tuple(blocks))


def _sharing(units: int, seed: int) -> csr_array | None:
    if units <= _MOST_MULTIPLIERS:
        return None
    random = np.random.default_rng(seed)
    multiplier = random.permutation(units) % _MOST_MULTIPLIERS
    return csr_array((random.choice([-1.0, 1.0], units), (multiplier, np.arange(units))))


def _correlation(influences: np.ndarray) -> FloatArray:
    flat = influences.reshape(-1, influences.shape[2])
    products = (flat @ flat.T).astype(float)
    length = np.sqrt(np.diag(products))
    length = np.where(length > 0, length, 1)
    return (products / np.outer(length, length)).reshape(influences.shape[:2] * 2)
