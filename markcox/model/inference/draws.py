"""P-values, from draws of a statistic under its null hypothesis.

A statistic is a sum of independent *sources*: first one for each group of subjects or clusters,
then any that stand for a model's variance. A draw multiplies each source by a random number.
Clusters get a random sign, which stays valid when they are few or unequal. Other sources get a
normal number, and then no draw has to be added up source by source.
"""

import numpy as np
from scipy import linalg
from scipy.special import ndtr

from markcox.model.arrays import FloatArray
from markcox.model.data.model_data import ModelData
from markcox.model.threads import cached_property

DRAWS = 10_000
FEWEST_CLUSTERS = 6  # the signs of fewer have too few patterns to give a p-value under 0.05
_MOST_FLIPPED = 1_000  # with more clusters, normal numbers do as well as signs
# Eigenvalues past this many are small and alike, so their sum is drawn as one chi-square.
_LEADING = 100
_TAKEN_BACK = 0.8  # not all, because a subject's residual is skewed and a sign is not
_TIED = 1 - 1e-5  # the observed signs must count as a draw, despite single precision


class NullDraws:
    def __init__(self, data: ModelData, seed: int) -> None:
        clusters = data.counts.clusters or 0
        self.flipped = clusters if clusters <= _MOST_FLIPPED else 0
        self.has_too_few_clusters = 0 < clusters < FEWEST_CLUSTERS
        self._seed = seed
        self._kept = np.empty((0, DRAWS), np.float32)

    def sum_of_squares(self, observed: FloatArray, sources: FloatArray, groups: int) -> float:
        """The p-value of the squared length of `observed`. `sources` has a column for each."""
        statistic = float(observed @ observed)
        if self.flipped:
            draws = self._flip(sources)
            return _share_above(np.einsum("ij,ij->j", draws, draws), statistic)
        # The squared length of a normal vector is a sum of chi-squares, weighted by eigenvalues.
        gram = sources @ sources.T if len(sources) <= sources.shape[1] else sources.T @ sources
        values = np.maximum(linalg.eigvalsh(gram, check_finite=False)[::-1], 0)
        leading, rest = values[:_LEADING], values[_LEADING:]
        squares = self._chi_squares
        draws = leading @ squares[1 : len(leading) + 1]
        draws += rest.sum() + np.linalg.norm(rest) * (squares[0] - 1)  # the same mean and variance
        # A group's own square is in both the statistic and the draws' mean. Signs would leave it
        # fixed, so a power below 1 takes back most of the variance that normal numbers give it.
        own = np.einsum("ij,ij->j", sources[:, :groups], sources[:, :groups])
        draws = np.maximum(draws, 0) ** np.sqrt(1 - _TAKEN_BACK * (own @ own) / (values @ values))
        return _share_above(draws * (values.sum() / draws.mean()), statistic)

    def one_sided(self, observed: float, sources: FloatArray) -> float:
        if self.flipped:
            return _share_above(self._flip(sources[None])[0], observed)
        return float(ndtr(-observed / np.linalg.norm(sources)))

    def _flip(self, sources: FloatArray) -> FloatArray:
        others = sources[:, self.flipped :]
        return sources[:, : self.flipped] @ self._signs + others @ self._normals(others.shape[1])

    @cached_property
    def _chi_squares(self) -> FloatArray:
        return self._normals(_LEADING + 1) ** 2

    @cached_property
    def _signs(self) -> FloatArray:
        random = np.random.default_rng([self._seed, 2])
        return 2 * random.integers(2, size=(self.flipped, DRAWS), dtype=bool).astype(np.float32) - 1

    def _normals(self, count: int) -> FloatArray:
        """Rows x draws. A longer request starts with the same rows as a shorter one."""
        normals = self._kept
        if len(normals) < count:
            random = np.random.default_rng(self._seed)
            self._kept = normals = random.standard_normal((count, DRAWS), np.float32)
        return normals[:count]


def _share_above(draws: FloatArray, observed: float) -> float:
    threshold = observed * _TIED if observed > 0 else observed / _TIED
    return (1 + int(np.count_nonzero(draws >= threshold))) / (1 + DRAWS)
