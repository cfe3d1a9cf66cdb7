"""The matrix of covariates, one row a subject, and who supports each coefficient."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from .. import limits
from ..errors import InputError
from .arrays import BoolArray, FloatArray, IntArray, row_blocks
from .newton import Curvature
from .terms import Term, categories
from .threads import single_threaded_blas


@dataclass(frozen=True)
class Design:
    terms: tuple[Term, ...]
    z: FloatArray  # subjects x coefficients, each column with mean 0 and standard deviation 1
    centre: FloatArray
    spread: FloatArray  # an estimate for z, divided by this, is in the user's units
    extent: FloatArray  # each column's range in z
    term_of_column: IntArray
    curvature: Curvature  # from the columns' correlations, which are near any fit's information
    # The two groups of subjects that each coefficient compares, as bits: a level and its
    # reference, or those above a number's lowest value and those below its highest.
    sides: np.ndarray  # 2 x coefficients x subjects / 8

    @cached_property
    def columns(self) -> list[tuple[str, str | None]]:
        return [(term.name, level) for term in self.terms for level in term.compared_levels]

    def count_by_side(self, subjects: BoolArray) -> IntArray:
        return np.bitwise_count(self.sides & np.packbits(subjects)).sum(axis=2, dtype=np.int64)

    def on_sides(self, chosen: BoolArray) -> BoolArray:
        members = np.bitwise_or.reduce(self.sides[chosen], axis=0)
        return np.unpackbits(members, count=len(self.z)).astype(bool)


def build_design(terms: Sequence[Term], coded: pl.DataFrame) -> Design:
    widths = [len(term.compared_levels) for term in terms]
    if sum(widths) > limits.MAX_COEFFICIENTS:
        raise InputError(
            f"The covariates make {sum(widths):,} coefficients, and the limit is "
            f"{limits.MAX_COEFFICIENTS:,}. Group levels, or use strata for a site or hospital."
        )
    columns: list[np.ndarray] = []
    sides = []
    for term in terms:
        for column, upper, lower in _columns_and_sides(term, coded[term.name]):
            columns.append(column)
            sides.append((np.packbits(upper), np.packbits(lower)))
    ranges = np.array([float(column.max()) - float(column.min()) for column in columns])
    centre = np.array([column.mean() for column in columns])
    spread = np.array([column.std() for column in columns])
    is_constant = ranges <= 1e-14 * np.abs(centre)  # rounding must not pass for variation
    spread[is_constant] = 1
    factor = np.where(is_constant, 0, 1 / spread)
    z = np.empty((coded.height, len(columns)))
    for block in row_blocks(z):
        z[block] = ((np.array([column[block] for column in columns]).T) - centre) * factor
    with single_threaded_blas():
        curvature = Curvature.of(z.T @ z / len(z))
    return Design(
        tuple(terms),
        z,
        centre,
        spread,
        ranges * factor,
        np.repeat(np.arange(len(terms)), widths),
        curvature,
        np.array(sides).transpose(1, 0, 2).copy(),
    )


def _columns_and_sides(
    term: Term, coded: pl.Series
) -> list[tuple[np.ndarray, BoolArray, BoolArray]]:
    if not term.levels:
        values = coded.to_numpy() / term.per
        return [(values, values > values.min(), values < values.max())]
    codes = coded.to_physical().to_numpy()
    present = categories(coded)

    def has(level: str | None) -> BoolArray:
        return codes == present.index(level) if level in present else np.zeros(len(codes), bool)

    reference = has(term.reference)
    return [(column := has(level), column, reference) for level in term.compared_levels]
