"""The distribution of the mark, given the day on which a gap ends."""

import numpy as np

from markcox.model.arrays import FloatArray
from markcox.model.data.model_data import ModelData
from markcox.model.kernels import KERNELS

_EDGES = np.linspace(0, 1, 401)  # of cells on the unit scale
_NEAR_IN_TIME = 0.2  # the share of events that the density at one gap length rests on


def mark_density(
    data: ModelData, jump: FloatArray, days: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The marks, and days x marks: the hazard at each over the overall hazard, smoothed."""
    marks = data.scale.from_unit((_EDGES[1:] + _EDGES[:-1]) / 2)
    events = np.flatnonzero(~np.isnan(data.events.unit_mark) & (jump > 0))
    if len(events) == 0:
        return marks, np.full((len(days), len(marks)), np.nan)
    time, unit = data.timeline.slot_time[data.events.slot[events]], data.events.unit_mark[events]
    widths = np.diff(data.scale.from_unit(_EDGES))
    return marks, np.array([_density(np.abs(time - d), unit, jump[events], widths) for d in days])


def _density(
    apart: FloatArray, unit: FloatArray, jump: FloatArray, widths: FloatArray
) -> FloatArray:
    reach = 1.05 * np.quantile(apart, _NEAR_IN_TIME, method="higher") or 1e-12
    nearness = KERNELS["epanechnikov"](apart / reach)
    weight = nearness * jump
    shares = np.histogram(unit, len(widths), (0, 1), weights=weight / weight.sum())[0]
    # Silverman's bandwidth, in cells.
    near = unit[nearness > 0]
    spread = min(near.std(), np.ptp(np.quantile(near, [0.25, 0.75])) / 1.34 or np.inf)
    cells = 0.9 * spread * len(near) ** -0.2 * len(shares)
    # We smooth the cells' widths in the same way, or a steep transform would bias the ends.
    density = np.divide(*(_blurred(one, np.clip(cells, 1, len(one))) for one in (shares, widths)))
    return density * shares.sum() / (density @ widths or 1)


def _blurred(cells: FloatArray, deviation: float) -> FloatArray:
    """By a normal curve, out to four deviations. SciPy's own filter is slow to import."""
    reach = int(4 * deviation + 0.5)
    curve = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    return np.convolve(cells, curve)[reach:-reach]
