"""Maximises a concave function whose maximum may be a ridge, or lie at infinity.

Computing the information costs as much as several scores. So after each Newton step we keep its
inverse and correct it by BFGS updates, for as long as the steps keep shrinking quickly. Convergence
is then confirmed with the exact information, unless a rough result was asked for.

Directions without information are left out of the inverse. A coefficient that runs to infinity
loses its information on the way and stops there, which leaves the others at their limit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy import linalg

from markcox.model.threads import cached_property

from .arrays import BoolArray, FloatArray
from .tolerances import CONVERGED, NO_INFORMATION, ROUGHLY_CONVERGED, SHARE_OF_DIRECTION

_MOST_STEPS = 300  # running to infinity takes about 50
_MOST_HALVINGS = 30
_SLOW_PROGRESS = 0.3  # if a squared step is above this share of the last, recompute the information
_LONGEST_STEP = 4.0  # in log hazard ratio, so that no step lands where the function is flat
_VALUE_ROUNDING = 1e-13
_TERM_ROUNDING = 1e-15


class Point(Protocol):
    """The function at some coefficients, scaled so that its information is of order 1."""

    coefficients: FloatArray
    value: float

    def score(self) -> FloatArray: ...

    def information(self) -> FloatArray: ...


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Curvature:
    inverse: FloatArray
    flat: FloatArray  # the directions without information, as orthonormal columns

    @classmethod
    def of(cls, information: FloatArray) -> "Curvature":
        """By Cholesky's factors if every direction has information, or else by eigenvalues."""
        factor, failed = linalg.lapack.dpotrf(information, lower=True)
        if not failed:
            root, _ = linalg.lapack.dtrtri(factor, lower=True)
            with np.errstate(over="ignore", invalid="ignore"):
                inverse = root.T @ root
            if np.trace(inverse) < 1 / NO_INFORMATION:  # bounds the smallest eigenvalue
                return cls(inverse, np.empty((len(inverse), 0)))
        values, vectors = linalg.eigh(information, driver="evd")
        is_flat = values < NO_INFORMATION
        root = vectors[:, ~is_flat] / np.sqrt(values[~is_flat])
        return cls(root @ root.T, vectors[:, is_flat])

    @cached_property
    def undetermined(self) -> BoolArray:
        return np.linalg.norm(self.flat, axis=1) > SHARE_OF_DIRECTION


@dataclass(frozen=True)
class Maximum(Generic[P]):
    point: P
    curvature: Curvature
    first_curvature: Curvature


def maximise(
    evaluate: Callable[[FloatArray], P],
    start: FloatArray,
    extent: FloatArray,
    curvature: Curvature | None = None,
    bound: FloatArray | float = np.inf,
    is_rough: bool = False,
) -> Maximum[P] | None:
    """None if there is no convergence, or a coefficient passes its `bound`.

    `extent` is the range of what each coefficient multiplies. `curvature` is a guess, such as
    from a similar fit. A rough maximum is not confirmed, as it only starts another search.
    """
    point = evaluate(start)
    if not np.isfinite(point.value):
        return None
    score = point.score()
    is_exact = curvature is None
    first = curvature = curvature or Curvature.of(point.information())
    inverse = curvature.inverse
    last_size = np.inf
    for _ in range(_MOST_STEPS):
        step = inverse @ score
        size = float(step @ score)
        if is_rough and size < ROUGHLY_CONVERGED:
            return Maximum(point, Curvature(inverse, curvature.flat), first)
        if is_exact and size < CONVERGED:
            is_level = np.abs(curvature.flat.T @ score).max(initial=0) < np.sqrt(NO_INFORMATION)
            return Maximum(point, curvature, first) if is_level else None
        is_worth_taking = is_exact or CONVERGED / 10 < size < _SLOW_PROGRESS * last_size
        reached = _climb(evaluate, point, step, extent) if is_worth_taking else None
        if reached is not None:
            if (np.abs(reached.coefficients) > bound).any():
                return None
            new_score = reached.score()
            moved = reached.coefficients - point.coefficients
            inverse = bfgs_update(inverse, moved, score - new_score)
            point, score, last_size, is_exact = reached, new_score, size, False
        elif is_exact:
            return None
        else:
            information = point.information()
            if not np.isfinite(information).all():
                return None
            curvature = Curvature.of(information)
            inverse, is_exact = curvature.inverse, True
    return None


def _climb(
    evaluate: Callable[[FloatArray], P], point: P, step: FloatArray, extent: FloatArray
) -> P | None:
    """The step, halved until the function does not fall."""
    terms = np.abs(point.coefficients * extent)
    allowed = max(_LONGEST_STEP, terms.max())
    step = step / max(1, np.abs(step * extent).max() / allowed)
    # Nearly collinear columns have huge terms that cancel, so allow for their rounding error.
    floor = point.value - _VALUE_ROUNDING * (1 + abs(point.value)) - _TERM_ROUNDING * terms.sum()
    for _ in range(_MOST_HALVINGS):
        reached = evaluate(point.coefficients + step)
        if reached.value >= floor:
            return reached
        step = step / 2
    return None


def bfgs_update(inverse: FloatArray, moved: FloatArray, score_drop: FloatArray) -> FloatArray:
    """The inverse information, corrected by the score's change over one step. Works on stacks."""
    bend = np.vecdot(moved, score_drop)[..., None]
    bend = np.where(bend > 0, bend, np.inf)  # a bend of 0 or less is rounding, so ignore it
    expected = np.matvec(inverse, score_drop)
    stretch = (1 + np.vecdot(score_drop, expected)[..., None] / bend) / 2
    half = (moved / bend)[..., :, None] * (moved * stretch - expected)[..., None, :]
    return inverse + half + half.mT
