"""The fits at all marks, gathered into the arrays that the tests of every term share."""

import numpy as np
from scipy.sparse import csr_array

from markcox.model import status
from markcox.model.arrays import FloatArray, IntArray
from markcox.model.data.model_data import ModelData
from markcox.model.solver.event_counts import unit_of_spell
from markcox.model.tolerances import FEW_SUBJECTS

from .joint import Joint

# With many marks and coefficients, units are added up in fewer groups still. At the fewest, that
# moves a statistic's standard deviation by at most about 2%.
_NUMBERS_IN_ALL_GROUPS = 4_000_000
_FEWEST_GROUPS = 1_000
# A window with no more subjects with an event than this is overfitted, and its residuals mislead.
_SUBJECTS_PER_COEFFICIENT = 3


class Evidence:
    """A mark is left out if it is beyond the data, or its whole window has only a few events."""

    def __init__(self, data: ModelData, joint: Joint, seed: int) -> None:
        subject = data.design.subject
        places = [
            place
            for place, one in enumerate(joint.evidence)
            if one is not None
            and len(np.unique(subject[one.observed > 0]))
            > max(FEW_SUBJECTS, _SUBJECTS_PER_COEFFICIENT * one.estimated)
            and status.EXTRAPOLATED not in joint.fits[place].statuses
        ]
        windows = [one for place in places if (one := joint.evidence[place])]
        self.design = data.design
        self.marks = len(places)
        self.unit_marks = joint.unit_marks[places]
        self.statuses = np.array([joint.fits[place].statuses for place in places])
        if not places:
            return
        self.coefficients = np.array([one.coefficients for one in windows])
        self.inverse = np.array([one.inverse for one in windows])
        self.flat = np.array([one.flat @ one.flat.T for one in windows])
        # Spells x marks.
        self.observed = np.array([one.observed for one in windows]).T.copy()
        self.expected = np.array([one.expected for one in windows]).T.copy()
        self.restored = np.array([one.restored for one in windows]).T.copy()
        self._measure_noise(subject, np.array([one.estimated for one in windows]))
        self._regroup(joint, places, unit_of_spell(data), seed)

    def _measure_noise(self, subject: IntArray, estimated: IntArray) -> None:
        by_subject = csr_array(
            (np.ones(len(subject), np.float32), (subject, np.arange(len(subject))))
        )
        residuals = by_subject @ (self.observed - self.expected)
        expected = by_subject @ self.expected
        products = (residuals.T @ residuals).astype(float)
        squares = np.diag(products)
        # A fit bends towards its own data, so each coefficient hides this share of the variance.
        self._hidden = 2 * np.einsum("im,im,im->m", expected, residuals, residuals) / squares
        self._hidden -= np.einsum("im,im->m", expected, expected)
        self._estimated = estimated
        # A group that expects a share E of a window's events sees a variance of this times E.
        self.dispersion = squares * self.inflation(0) ** 2
        values, vectors = np.linalg.eigh(products / np.sqrt(np.outer(squares, squares)))
        self.correlation_root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

    def inflation(self, tested: int) -> FloatArray:
        """By mark, what restores the spread that the untested coefficients hide."""
        hidden = np.maximum(self._estimated - tested, 0) * np.maximum(self._hidden, 0)
        return np.sqrt(1 + hidden)

    def _regroup(self, joint: Joint, places: list[int], unit: IntArray, seed: int) -> None:
        columns, marks, before = joint.influences.shape
        wanted = max(_NUMBERS_IN_ALL_GROUPS // (columns * len(places)), _FEWEST_GROUPS)
        self.groups = min(before, wanted)
        sign = np.random.default_rng([seed, 1]).choice(np.array([-1, 1], np.float32), before)
        sign[: self.groups] = 1
        whole = before - before % self.groups
        folded = joint.influences[:, :, :whole].reshape(columns, marks, -1, self.groups)
        sums = np.einsum("cmfg,fg->cmg", folded, sign[:whole].reshape(-1, self.groups))
        sums[:, :, : before - whole] += joint.influences[:, :, whole:] * sign[whole:]
        self.influences = sums.transpose(1, 0, 2)[places]
        self._group = joint.group[unit] % self.groups
        self._sign = (joint.sign[unit] * sign[joint.group[unit]]).astype(np.float32)

    def group_sums(
        self,
        values: FloatArray,
        factor: FloatArray | float = 1.0,
        level: IntArray | int = 0,
        levels: int = 1,
    ) -> FloatArray:
        """From spells x marks to marks x levels x groups, with each spell times its `factor`."""
        rows = len(self._group)
        arrays = (
            self._sign * np.float32(factor),
            level * self.groups + self._group,
            np.arange(rows + 1),
        )
        sums = csr_array(arrays, shape=(rows, levels * self.groups)).T @ values
        return np.ascontiguousarray(sums.T).reshape(self.marks, levels, self.groups)
