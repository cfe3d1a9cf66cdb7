"""The steps of the baseline hazards, and each subject's influence on anything made from them.

A cell is one knot's events of one kind (such as a range of marks) at one time. Its increment is
D = d / S0, where d is the weight of those events. Let a prediction have the slope G in each cell's
increment, and the slope P in each knot's coefficients b. Then subject i's influence on it is

    sum over cells of  G dM_i / S0  +  sum over knots of  (P - sum of G D Zbar)' (influence on b),

where dM_i is the subject's observed less its expected weight of events, over all of its gaps.
The cost is about (gaps + subjects x coefficients) x knots for each prediction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, hstack

from markcox.model.arrays import FloatArray, IntArray, spans
from markcox.model.data.risk_sets import RiskSets

from .hazard_jumps import HazardJumps, KnotShare

_UNITS_A_BLOCK = 512  # so that the knots' influences are never copied whole


@dataclass(frozen=True, repr=False)
class EventKinds:
    """How each event counts: towards which kind, and with what weight."""

    count: int
    kind: IntArray
    weight: FloatArray


class _Cells:
    """One part's cells, in order of slot."""

    def __init__(self, jumps: HazardJumps, part: KnotShare, kinds: EventKinds) -> None:
        assert part.knot is not None
        data, units, self.knot = jumps.data, jumps.units, part.knot
        jump = part.jump * kinds.weight[part.events]
        events, jump = part.events[jump > 0], jump[jump > 0]
        key = data.events.slot[events].astype(np.int64) * kinds.count + kinds.kind[events]
        keys, cell = np.unique(key, return_inverse=True)
        self.slot, self.kind = np.divmod(keys, kinds.count)
        self.increment = np.bincount(cell, jump)

        self._risk_sets = risk_sets = RiskSets(data.timeline, self.slot)
        risk = np.exp(self.knot.log_risk() - self.knot.shift)
        self._totals = risk_sets.totals(risk)
        gaps = risk_sets.last_at_risk
        at_risk = gaps.data * risk[gaps.row]
        by_time = csr_array((at_risk, gaps.col, risk_sets.starts), gaps.shape).T
        self._sums = risk_sets.accumulate_backward(by_time @ data.design.z)  # S0 times Zbar
        places = (risk_sets.time_of_event, np.arange(len(keys)))
        self._by_time = csr_array((self.increment / self._totals[places[0]], places))

        # A row for each unit. It has a column for each cell, and then one for each time.
        subject = np.append(data.events.subject[events], data.design.subject[gaps.row])
        self.observed_and_at_risk = csr_array(
            (
                np.append(jump, -at_risk) * units.sign[subject],
                (units.row[subject], np.append(cell, len(keys) + gaps.col)),
            ),
            (units.count, len(keys) + risk_sets.times),
        )
        self.weight_slopes = None
        if part.is_marked and (known := data.known_marks) is not None:
            by_cell = csr_array((jump, (cell, np.arange(len(cell)))))
            slopes = (known.probability[events] - 1)[:, None] * known.predictors[events]
            self.weight_slopes = (by_cell @ slopes).T

    def spread(self, slopes: FloatArray) -> tuple[FloatArray, FloatArray]:
        """From G: the running sum of G D / S0 over time, and the sum of G D Zbar."""
        by_time = self._by_time @ slopes
        through_means = self._sums.T @ by_time
        return self._risk_sets.accumulate_forward(by_time), through_means


class Increments:
    """The cells of several parts, end to end."""

    def __init__(self, jumps: HazardJumps, parts: Sequence[KnotShare], kinds: EventKinds) -> None:
        self._jumps, self.kinds = jumps, kinds.count
        self.parts = [
            part
            for part in parts
            if part.knot is not None and (part.jump * kinds.weight[part.events]).any()
        ]
        self._cells = [_Cells(jumps, part, kinds) for part in self.parts]
        none, sizes = np.arange(0), [len(cells.slot) for cells in self._cells]
        self.slot = np.concatenate([none, *(cells.slot for cells in self._cells)])
        self.kind = np.concatenate([none, *(cells.kind for cells in self._cells)])
        self.size = np.concatenate([none * 1.0, *(cells.increment for cells in self._cells)])
        self.part = np.repeat(np.arange(len(sizes)), sizes)
        if self._cells:
            whole = hstack([one.observed_and_at_risk for one in self._cells], "csr")
            # Each column is scaled to at most 1, which single precision can hold.
            self._largest = np.full(whole.shape[1], 1e-300)
            np.maximum.at(self._largest, whole.indices, np.abs(whole.data))
            scaled = (whole.data / self._largest[whole.indices]).astype(np.float32)
            self._residuals = csr_array((scaled, whole.indices, whole.indptr), whole.shape)
            self._on_fits = [cells.knot.influences for cells in self._cells]
            if any(cells.weight_slopes is not None for cells in self._cells):
                assert jumps.data.known_marks is not None
                self._on_fits.append(jumps.units.of_subjects @ jumps.data.known_marks.influence)
        for cells in self._cells:
            del cells.observed_and_at_risk
        self._spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]

    def influences(self, by_cell: FloatArray, by_coefficient: FloatArray) -> FloatArray:
        """Units x predictions, from G (cells x predictions) and P (parts x p x predictions)."""
        if not self._cells:
            return np.zeros((self._jumps.units.count, by_cell.shape[1]))
        tables, through_fits, through_weights = [], [], []
        for cells, span, direct in zip(self._cells, self._spans, by_coefficient, strict=True):
            running, through_means = cells.spread(by_cell[span])
            tables += [by_cell[span], running]
            through_fits.append(direct - through_means)
            if cells.weight_slopes is not None:
                through_weights.append(cells.weight_slopes @ by_cell[span])
        if through_weights:
            through_fits.append(np.sum(through_weights, 0))
        # Single precision halves the time, and moves a standard error by under a millionth. Each
        # prediction's slopes are scaled to at most 1, so that none is too small or large for it.
        tables = [
            table * self._largest[end - len(table) : end, None]
            for table, end in zip(tables, np.cumsum(list(map(len, tables))), strict=True)
        ]
        tables += through_fits
        scale = np.max([np.abs(table).max(axis=0, initial=1e-300) for table in tables], axis=0)
        slopes = np.vstack([(table / scale).astype(np.float32) for table in tables])
        split = len(self._largest)
        through_cells = self._residuals @ slopes[:split]
        found = np.empty(through_cells.shape)
        for units in spans(len(found), _UNITS_A_BLOCK):
            on_fits = np.hstack([one[units] for one in self._on_fits], dtype=np.float32)
            np.multiply(through_cells[units] + on_fits @ slopes[split:], scale, out=found[units])
        return found
