"""The matrix of covariates, with a row per spell, and the groups that each coefficient compares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import polars as pl

from markcox import limits
from markcox.errors import InputError
from markcox.model.arrays import BoolArray, FloatArray, IntArray, row_blocks, row_starts
from markcox.model.newton import Curvature
from markcox.model.threads import single_threaded_blas

from .order import is_first_gap
from .packed import Factor, Packed
from .terms import Term, categories

_LEAST_LIKELY_VARIANCE = 0.01  # or else a level with few events would take a huge first step


@dataclass(frozen=True)
class Design:
    terms: tuple[Term, ...]
    z: FloatArray  # spells x coefficients, each column with mean 0 and standard deviation 1
    packed: Packed  # z, in a form that multiplies a vector more quickly
    centre: FloatArray
    spread: FloatArray  # an estimate for z, divided by this, is in the user's units
    extent: FloatArray  # each column's range in z
    term_of_column: IntArray
    curvature: Curvature  # of the columns' correlations, a first guess at any fit's information
    # The two groups of spells that each coefficient compares, as bits: a level and its
    # reference, or those above a number's lowest value and those below its highest.
    sides: np.ndarray  # 2 x coefficients x spells / 8
    subject: IntArray  # of each spell, ascending
    changing_columns: IntArray  # those that differ between a subject's spells
    spell_starts: IntArray | None  # where each subject's spells begin; None if each has one

    @cached_property
    def columns(self) -> list[tuple[str, str | None]]:
        return [(term.name, level) for term in self.terms for level in term.compared_levels]

    @cached_property
    def lowest(self) -> FloatArray:
        return self.z.min(axis=0)

    def likely_inverse(self, event_means: FloatArray) -> FloatArray:
        """A guess at a fit's inverse information, from the means of z over its events.

        At the maximum, a level's mean over the risk sets equals its share s of the events. So its
        variance there is about s (1 - s).
        """
        is_indicator = np.array([level is not None for _, level in self.columns])
        share = self.centre + event_means * self.spread
        variance = np.where(is_indicator, share * (1 - share) / self.spread**2, 1)
        scale = 1 / np.sqrt(np.maximum(variance, _LEAST_LIKELY_VARIANCE))
        return self.curvature.inverse * np.outer(scale, scale)

    def count_by_side(self, spells: BoolArray) -> IntArray:
        """2 x coefficients: how many subjects have one of these spells on each side."""
        if self.spell_starts is None:
            return self._count_spells(spells)
        chosen = np.flatnonzero(spells)
        subject = self.subject[chosen]
        one_each = np.zeros_like(spells)
        one_each[chosen[is_first_gap(subject)]] = True
        counts = self._count_spells(one_each)
        for side, column in product(range(2), self.changing_columns):
            is_member = np.unpackbits(self.sides[side, column]).view(bool)[chosen]
            counts[side, column] = np.count_nonzero(is_first_gap(subject[is_member]))
        return counts

    def _count_spells(self, spells: BoolArray) -> IntArray:
        return np.bitwise_count(self.sides & np.packbits(spells)).sum(axis=2, dtype=np.int64)

    def with_spells(self, subject: IntArray, subjects: int, changing: Sequence[str]) -> "Design":
        """This design, where rows are spells of these subjects and not one for each."""
        is_changing = [name in changing for name, _ in self.columns]
        return replace(
            self,
            subject=subject,
            changing_columns=np.flatnonzero(is_changing),
            spell_starts=row_starts(subject, subjects),
        )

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
    sides, factors = [], []
    physical = coded.select(pl.all().to_physical())
    for term, width in zip(terms, widths, strict=True):
        values, levels = physical[term.name].to_numpy(), categories(coded[term.name])
        if levels:
            factors.append(Factor(len(columns) + np.arange(width), values, len(levels)))
        for column, upper, lower in _columns_and_sides(term, values, levels):
            columns.append(column)
            sides.append((np.packbits(upper), np.packbits(lower)))
    centre, spread, ranges = np.array([_mean_spread_and_range(column) for column in columns]).T
    is_constant = ranges <= 1e-14 * np.abs(centre)  # so small a range is only rounding
    spread[is_constant] = 1
    factor = np.where(is_constant, 0, 1 / spread)
    z = np.empty((coded.height, len(columns)))
    for block in row_blocks(z):
        by_column = np.array([column[block] for column in columns], dtype=float)
        by_column -= centre[:, None]
        by_column *= factor[:, None]
        z[block] = by_column.T
    with single_threaded_blas():
        curvature = Curvature.of(z.T @ z / len(z))
    return Design(
        tuple(terms),
        z,
        Packed(z, factors),
        centre,
        spread,
        ranges * factor,
        np.repeat(np.arange(len(terms)), widths),
        curvature,
        np.array(sides).transpose(1, 0, 2).copy(),
        subject=np.arange(len(z), dtype=np.int32),
        changing_columns=np.arange(0),
        spell_starts=None,
    )


def _mean_spread_and_range(column: np.ndarray) -> tuple[float, float, float]:
    if column.dtype != bool:
        return column.mean(), column.std(), np.ptp(column)
    share = np.count_nonzero(column) / len(column)
    return share, np.sqrt(share * (1 - share)), float(0 < share < 1)


def _columns_and_sides(
    term: Term, values: np.ndarray, present: list[str]
) -> list[tuple[np.ndarray, BoolArray, BoolArray]]:
    if not term.levels:
        values = values / term.per
        return [(values, values > values.min(), values < values.max())]

    def has(level: str | None) -> BoolArray:
        return values == present.index(level) if level in present else np.zeros(len(values), bool)

    reference = has(term.reference)
    return [(column := has(level), column, reference) for level in term.compared_levels]
