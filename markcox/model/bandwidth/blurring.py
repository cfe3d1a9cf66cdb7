"""Finds the windows that are too wide to say anything about their own mark."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markcox.model import status
from markcox.model.data.model_data import ModelData
from markcox.model.solver.window_fit import Window, WindowFit
from markcox.model.tolerances import DISTANT_MARKS, NEARLY_ALL, WINDOW_EDGE

from .marks import MarkDistribution


def window_statuses(data: ModelData, windows: Sequence[Window]) -> dict[Window, str]:
    """The status of each window that is too wide. The others are left out."""
    marked = [window for window in windows if window.mark is not None]
    distribution = MarkDistribution(data.events.unit_mark)
    if distribution.total == 0:
        return {}
    centres = data.scale.to_unit(np.array([window.mark for window in marked], dtype=float))
    reach = np.array([window.bandwidth for window in marked], dtype=float) * (1 - WINDOW_EDGE)
    # With events in order of mark, a window is a run of them.
    first, last = distribution.up_to(centres - reach), distribution.below(centres + reach)
    in_both = np.minimum.outer(last, last) - np.maximum.outer(first, first)
    in_either = np.maximum.outer(last, last) - np.minimum.outer(first, first)
    # In a long tail, marks must be further apart to be distant.
    lower, median, upper = distribution.quantiles([0.25, 0.5, 0.75])
    spread = np.maximum(np.abs(centres - median), upper - lower)
    apart = np.abs(np.subtract.outer(centres, centres))
    is_distant = apart > DISTANT_MARKS * np.maximum.outer(spread, spread)
    has_twin = (is_distant & (in_both > 0) & (in_both >= NEARLY_ALL * in_either)).any(axis=1)
    holds_all = last - first >= NEARLY_ALL * distribution.total
    return {
        window: status.WINDOW_HOLDS_ALL if is_all else status.WINDOW_SHARED
        for window, is_all, is_twin in zip(marked, holds_all, has_twin, strict=True)
        if is_all or is_twin
    }


def with_window_statuses(data: ModelData, fits: Sequence[WindowFit]) -> list[WindowFit]:
    """A status that already urges more care than this one is kept."""
    too_wide = window_statuses(data, [one.window for one in fits])

    def marked(one: WindowFit, said: str) -> WindowFit:
        statuses = (said if old in (status.OK, status.NO_SLOPE) else old for old in one.statuses)
        return replace(one, statuses=tuple(statuses))

    return [marked(one, too_wide[one.window]) if one.window in too_wide else one for one in fits]
