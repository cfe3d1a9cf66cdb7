"""Tests over the marks, from the scores of one or more terms.

The statistic adds up, over marks, a quadratic form in the scores. Its matrix comes from the
model's information. Inverting a sandwich instead would be far too noisy with few clusters or many
levels. The sandwich enters only through the draws, which is enough to keep the test robust.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markcox.model import status
from markcox.model.arrays import FloatArray
from markcox.model.threads import cached_property
from markcox.model.tolerances import SHARE_OF_DIRECTION

from .draws import NullDraws
from .evidence import Evidence
from .scores import Scores

_NEGLIGIBLE = 1e-5  # of a variance near 1, in single precision
_LEAST_VARIANCE = 1e-12

# A cell with few events cannot estimate its own variance, so it borrows from all subjects. A share
# of 2/3 cancels the skewness of a small count. It is halved at this many expected events.
_MOST_BORROWED = 2 / 3
_HALF_BORROWED_AT = 10
# A cell that expects fewer events than this is given the variance of this many. Otherwise one
# early event, in a level with one subject, would pass for overwhelming evidence.
_LEAST_EVENTS = 0.2


@dataclass(frozen=True)
class Outcome:
    statistic: float | None
    p_value: float | None
    marks: int
    status: str = status.OK


class ScoreTest:
    """Cells are scaled so that the model would give each a variance of 1, if it stood alone."""

    def __init__(self, evidence: Evidence, terms: Sequence[Scores], draws: NullDraws) -> None:
        self._evidence, self._terms, self._draws = evidence, terms, draws
        self._events = np.hstack([term.events for term in terms])
        information = np.hstack([term.information for term in terms])
        self._root = np.sqrt(information * np.minimum(self._events / _LEAST_EVENTS, 1))
        self._scale = self._root / np.sqrt(evidence.dispersion)[:, None]
        self._value = np.hstack([term.value for term in terms]) * self._scale

    @cached_property
    def _sources(self) -> FloatArray:
        """Marks x cells x sources."""
        evidence, terms, (marks, cells) = self._evidence, self._terms, self._value.shape
        borrowed = _MOST_BORROWED / (1 + (self._events / _HALF_BORROWED_AT) ** 2)
        sources = np.zeros((marks, cells, evidence.groups + marks * cells), dtype=np.float32)
        start = 0
        for term in terms:
            part = slice(start, start := start + term.value.shape[1])
            scale = self._scale[:, part] * evidence.inflation(len(term.columns))[:, None]
            of_groups = sources[:, part, : evidence.groups]
            np.multiply(term.own, np.float32(np.sqrt(1 - borrowed[:, part, None])), out=of_groups)
            of_groups += term.rest
            of_groups *= np.float32(scale[:, :, None])
        spread = np.sqrt(borrowed) * (self._root > 0)
        for cell in range(cells):
            own = evidence.groups + cell * marks
            sources[:, cell, own : own + marks] = spread[:, [cell]] * evidence.correlation_root
        return sources

    @cached_property
    def _model(self) -> tuple[FloatArray, FloatArray]:
        """The cells' covariance under the model, and the directions that hold no evidence."""
        evidence, (marks, cells) = self._evidence, self._value.shape
        columns = np.concatenate([term.columns for term in self._terms])
        gradient = np.zeros((marks, cells, len(columns)))
        covariance, unknown = np.zeros((2, marks, cells, cells))
        cell = column = 0
        for term in self._terms:
            part = slice(cell, cell := cell + term.value.shape[1])
            gradient[:, part, column : (column := column + len(term.columns))] = term.gradient
            if term.has_levels:
                root = self._root[:, part]
                seen = root * np.sqrt(1 + term.value)
                covariance[:, part, part] = seen[:, :, None] * seen[:, None, :]
                unknown[:, part, part] = root[:, :, None] * root[:, None, :]
        gradient *= self._root[:, :, None]
        block = np.ix_(np.arange(marks), columns, columns)
        covariance += gradient @ evidence.inverse[block] @ gradient.mT
        diagonal = np.arange(cells)
        covariance[:, diagonal, diagonal] = np.maximum(covariance[:, diagonal, diagonal], 1)
        unknown += gradient @ evidence.flat[block] @ gradient.mT
        unknown[:, diagonal, diagonal] += self._root == 0
        return covariance, unknown

    @cached_property
    def _whitening(self) -> FloatArray:
        """Marks x directions x cells. A direction without evidence is a row of zeros."""
        covariance, unknown = self._model
        values, vectors = np.linalg.eigh(unknown)
        known = vectors * (values < SHARE_OF_DIRECTION**2)[:, None, :]
        values, vectors = np.linalg.eigh(known.mT @ covariance @ known)
        is_used = values > _LEAST_VARIANCE * np.maximum(values[:, -1:], 1)
        whitening = (known @ vectors / np.sqrt(np.where(is_used, values, np.inf))[:, None, :]).mT
        return whitening[:, is_used.any(axis=0)]

    def over_marks(self, about_a_constant: bool) -> Outcome:
        whitening = self._whitening
        is_used = np.count_nonzero(whitening, axis=2) > 0
        marks = int(is_used.any(axis=1).sum())
        if marks == 0:
            return Outcome(None, None, 0, self._why_not())
        if self._draws.has_too_few_clusters:
            return Outcome(None, None, marks, status.TOO_FEW_CLUSTERS)
        white = np.matvec(whitening, self._value)[is_used]
        sources = (whitening.astype(np.float32) @ self._sources).reshape(is_used.size, -1)
        sources = sources if is_used.all() else sources[is_used.ravel()]
        if about_a_constant:
            basis, sizes, _ = np.linalg.svd(
                (whitening * self._scale[:, None, :])[is_used], full_matrices=False
            )
            basis = basis[:, sizes > 1e-7 * sizes[0]]
            if basis.shape[0] == basis.shape[1]:
                return Outcome(None, None, marks, status.TOO_FEW_MARKS)
            white -= basis @ (basis.T @ white)
            sources -= np.float32(basis) @ (np.float32(basis.T) @ sources)
        if np.vdot(sources, sources) < _NEGLIGIBLE:
            return Outcome(None, None, marks, status.SAME_EVENTS)
        p_value = self._draws.sum_of_squares(white, sources, self._evidence.groups)
        return Outcome(float(white @ white), p_value, marks)

    def trend(self, column: int, sign: int) -> Outcome:
        """The precision-weighted slope on the unit mark, of a number or a level's log ratio."""
        weights = np.concatenate([term.contrast(column) for term in self._terms])
        contrast = np.tile(weights, (len(self._value), 1))
        is_used = ((self._root > 0) | (contrast == 0)).all(axis=1)
        contrast = np.divide(
            contrast, self._scale, out=np.zeros_like(contrast), where=self._root > 0
        )
        covariance, unknown = self._model
        aliased = np.vecdot(contrast, np.matvec(unknown, contrast))
        is_used &= aliased < SHARE_OF_DIRECTION**2 * np.vecdot(contrast, contrast)
        marks = int(is_used.sum())
        if marks < 2:
            return Outcome(None, None, marks, status.TOO_FEW_MARKS)
        if self._draws.has_too_few_clusters:
            return Outcome(None, None, marks, status.TOO_FEW_CLUSTERS)
        variance = np.vecdot(contrast, np.matvec(covariance, contrast))
        precision, unit = 1 / np.where(is_used, variance, np.inf), self._evidence.unit_marks
        centred = unit - np.average(unit, weights=precision)
        loading = contrast * (centred * precision / np.sqrt(centred**2 @ precision))[:, None]
        cells = np.flatnonzero(weights)
        sources = np.sum([np.float32(loading[:, k]) @ self._sources[:, k] for k in cells], axis=0)
        if (error := float(np.linalg.norm(sources))) ** 2 < _NEGLIGIBLE:
            return Outcome(None, None, marks, status.SAME_EVENTS)
        slope = float(np.vdot(loading, self._value))
        return Outcome(slope / error, self._draws.one_sided(sign * slope, sign * sources), marks)

    def _why_not(self) -> str:
        columns = np.concatenate([term.columns for term in self._terms])
        for said in self._evidence.statuses[:, columns].ravel().tolist():
            if said in (status.CONSTANT, status.INFINITE) or said.startswith(
                status.collinear_with([])
            ):
                return said
        return status.TOO_FEW_EVENTS
