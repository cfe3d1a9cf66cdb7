"""What a profile's next gap looks like: how soon it ends, and at which mark."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import polars as pl
from scipy.ndimage import gaussian_filter1d

from markcox.errors import InputError
from markcox.model import status
from markcox.model.arrays import FloatArray
from markcox.model.data.model_data import ModelData
from markcox.model.frames import numbers
from markcox.model.kernels import KERNELS
from markcox.model.settings import is_number
from markcox.model.solver.window_fit import Window

from .hazard_jumps import Jumps
from .profiles import Profile, last_day

_DENSITY_CELLS = 400
_NEAR_IN_TIME = 0.2  # the share of events that the density at one gap length rests on


class Forecast:
    def __init__(self, data: ModelData, profile: Profile, jumps: Jumps) -> None:
        self._data = data
        self._jump = jumps.size
        self._time = data.timeline.slot_time[data.events.slot]
        self._last_day = last_day(data, profile)
        self._status = status.BORROWED if jumps.is_borrowed else status.OK
        if not np.isfinite(jumps.size).all():
            self._status = status.NO_PREDICTION
            self._jump = np.zeros_like(jumps.size)

    def probabilities(self, days: Sequence[float], cuts: Sequence[float]) -> pl.DataFrame:
        """Aalen and Johansen's product, so that a day's probabilities add up to 1."""
        at = checked_days(days)
        cuts = checked_cuts(cuts)
        times, time_of_event = np.unique(self._time, return_inverse=True)
        hazard = np.bincount(time_of_event, self._jump, len(times))
        survival = np.cumprod(np.append(1, 1 - np.minimum(hazard, 1)))
        chance = self._jump * (survival[:-1] / np.maximum(hazard, 1))[time_of_event]

        marks = self._data.events.mark
        ends: list[float | None] = [None, *cuts, None]
        outcomes = [("event", low, high) for low, high in pairwise(ends)]
        outcome = np.where(np.isnan(marks), len(outcomes), np.searchsorted(cuts, marks, "right"))
        if self._data.counts.unknown_marks and self._data.known_marks is None:
            outcomes.append(("unknown_mark", None, None))
        passed = np.searchsorted(times, at, side="right")
        by_outcome = [
            np.cumsum(np.append(0, np.bincount(time_of_event, chance * (outcome == k), len(times))))
            for k in range(len(outcomes))
        ]
        table = np.array([*by_outcome, survival])[:, passed].T
        names = pl.DataFrame(
            [*outcomes, ("none", None, None)] * len(at),
            schema={"outcome": pl.String, "mark_low": pl.Float64, "mark_high": pl.Float64},
            orient="row",
        )
        return self._frame(at, names, "probability", table)

    def mark_density(self, days: Sequence[float]) -> pl.DataFrame:
        """The hazard at each mark divided by the overall hazard, smoothed in time and mark."""
        at, scale = checked_days(days), self._data.scale
        edges = np.linspace(0, 1, _DENSITY_CELLS + 1)
        density = np.array([self._density(day, edges) for day in at])
        marks = np.tile(scale.from_unit((edges[1:] + edges[:-1]) / 2), len(at))
        return self._frame(at, pl.DataFrame({"mark": marks}), "density", density)

    def cumulative_hazard(self, days: Sequence[float], windows: Sequence[Window]) -> pl.DataFrame:
        """The jumps, smoothed by each window's kernel, per unit of the user's mark."""
        at, scale = checked_days(days), self._data.scale
        order = np.argsort(self._time)
        passed = np.searchsorted(self._time[order], at, side="right")
        table = np.zeros((len(at), len(windows)))
        for place, window in enumerate(windows):
            assert window.mark is not None and window.bandwidth is not None
            kernel = self._data.kernel_weight(window.mark, window.bandwidth)
            # We divide by the kernel's area within the range of marks, which corrects the ends.
            centre = scale.to_unit(window.mark)
            reach = np.clip([centre - window.bandwidth, centre + window.bandwidth], 0, 1)
            unit = np.linspace(reach[0], reach[1], 401)
            heights = KERNELS[self._data.kernel]((unit - centre) / window.bandwidth)
            area = np.trapezoid(heights, scale.from_unit(unit)) or np.nan
            table[:, place] = np.cumsum(np.append(0, (kernel * self._jump)[order]))[passed] / area
        marks = pl.Series("mark", [window.mark for window in windows] * len(at), pl.Float64)
        return self._frame(at, marks.to_frame(), "cumulative_hazard", table)

    def _density(self, day: float, edges: FloatArray) -> FloatArray:
        unit = self._data.events.unit_mark
        events = np.flatnonzero(~np.isnan(unit) & (self._jump > 0))
        if len(events) == 0:
            return np.full(len(edges) - 1, np.nan)
        apart = np.abs(self._time[events] - day)
        reach = 1.05 * np.quantile(apart, _NEAR_IN_TIME, method="higher") or 1e-12
        nearness = KERNELS["epanechnikov"](apart / reach)
        weight, unit = nearness * self._jump[events], unit[events]
        shares = np.histogram(unit, edges, weights=weight / weight.sum())[0]
        # Silverman's bandwidth, in cells.
        near = unit[nearness > 0]
        spread = min(near.std(), np.ptp(np.quantile(near, [0.25, 0.75])) / 1.34 or np.inf)
        cells = 0.9 * spread * len(near) ** -0.2 * len(shares)
        widths = np.diff(self._data.scale.from_unit(edges))
        # We smooth the cells' widths in the same way, or a steep transform would bias the ends.
        smooth = gaussian_filter1d(
            [shares, widths], np.clip(cells, 1, len(shares)), mode="constant"
        )
        density = smooth[0] / smooth[1]
        return density * shares.sum() / (density @ widths or 1)

    def _frame(
        self, days: FloatArray, names: pl.DataFrame, column: str, by_day: FloatArray
    ) -> pl.DataFrame:
        statuses = np.where(days > self._last_day, status.PAST_FOLLOW_UP, self._status)
        has_value = np.isin(statuses, [status.OK, status.BORROWED])
        return pl.DataFrame(
            [
                numbers("day", np.repeat(days, by_day.shape[1])),
                *names,
                numbers(column, np.where(has_value[:, None], by_day, np.nan)),
                pl.Series("status", np.repeat(statuses, by_day.shape[1]), pl.String),
            ]
        )


def checked_days(days: Sequence[float]) -> FloatArray:
    listed = np.ravel(days).tolist()
    if not listed or not all(is_number(day) and day >= 0 for day in listed):
        raise InputError("days: give one or more numbers, from 0 up.")
    return np.array(listed, dtype=float)


def checked_cuts(cuts: Sequence[float]) -> tuple[float, ...]:
    listed = np.ravel(cuts).tolist()
    if not all(map(is_number, listed)) or any(a >= b for a, b in pairwise(listed)):
        raise InputError("cuts: give marks in ascending order.")
    return tuple(map(float, listed))
