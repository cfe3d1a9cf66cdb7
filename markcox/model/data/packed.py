"""The covariates in a form that multiplies a vector quickly.

Most coefficients belong to levels, and a few categorical covariates together have few patterns of
levels. So we store each spell's pattern as one number in place of many columns. Multiplying by the
coefficients is then a lookup, and multiplying by weights is a count.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from markcox.model.arrays import FloatArray, IntArray

_MOST_PATTERNS = 1024  # in one group, so that its table stays in cache
_FEWEST_COLUMNS = 5  # a lookup costs about as much as multiplying this many


@dataclass(frozen=True)
class Factor:
    columns: IntArray
    code: IntArray  # for each spell
    codes: int


class Packed:
    def __init__(self, z: FloatArray, factors: Sequence[Factor]) -> None:
        self._groups = [g for g in _merged(factors) if len(g.columns) >= _FEWEST_COLUMNS]
        self._tables = []
        self._is_plain = np.ones(z.shape[1], dtype=bool)
        for group in self._groups:
            example = np.zeros(group.codes, dtype=np.intp)
            example[group.code] = np.arange(len(z))
            self._tables.append(z.take(example, axis=0).take(group.columns, axis=1))
            self._is_plain[group.columns] = False
        self._plain = z.T[self._is_plain] if self._groups else z.T

    def times(self, coefficients: FloatArray) -> FloatArray:
        """z @ coefficients."""
        product = coefficients[self._is_plain] @ self._plain
        for group, table in zip(self._groups, self._tables, strict=True):
            product += (table @ coefficients[group.columns]).take(group.code)
        return product

    def sums(self, weights: FloatArray) -> FloatArray:
        """weights @ z."""
        sums = np.empty(len(self._is_plain))
        sums[self._is_plain] = self._plain @ weights
        for group, table in zip(self._groups, self._tables, strict=True):
            sums[group.columns] = np.bincount(group.code, weights, group.codes) @ table
        return sums


def _merged(factors: Sequence[Factor]) -> Iterator[Factor]:
    group = None
    for factor in factors:
        if group is not None and group.codes * factor.codes <= _MOST_PATTERNS:
            group = Factor(
                np.append(group.columns, factor.columns),
                group.code * factor.codes + factor.code,
                group.codes * factor.codes,
            )
            continue
        if group is not None:
            yield group
        group = Factor(factor.columns, factor.code.astype(np.intp), factor.codes)
    if group is not None:
        yield group
