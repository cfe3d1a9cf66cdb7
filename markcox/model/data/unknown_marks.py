"""Inverse-probability weights for events whose mark is unknown.

A logistic model gives each event its chance p of a known mark. Events with a known mark then
weigh 1 / p. Risk sets keep their weights, since every gap's length is known.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from markcox.errors import InputError
from markcox.model.arrays import BoolArray, FloatArray, IntArray, weighted_gram
from markcox.model.newton import maximise


@dataclass(frozen=True)
class KnownMarkModel:
    probability: FloatArray  # by event
    predictors: FloatArray  # events x q
    influence: FloatArray  # subjects x q: each one's influence on the logistic coefficients

    def correction(self, events: IntArray, schoenfeld_residuals: FloatArray) -> FloatArray:
        """What each subject adds to a fit's residuals by way of the estimated weights."""
        weight_slope = (self.probability[events] - 1)[:, None] * self.predictors[events]
        return self.influence @ (weight_slope.T @ schoenfeld_residuals)


@dataclass
class _Logistic:
    predictors: FloatArray
    is_known: BoolArray
    weight: FloatArray
    coefficients: FloatArray

    def __post_init__(self) -> None:
        log_odds = self.predictors @ self.coefficients
        self.probability = expit(log_odds)
        self.value = float(self.weight @ log_expit(np.where(self.is_known, log_odds, -log_odds)))
        self.residual = self.weight * (self.is_known - self.probability)

    def score(self) -> FloatArray:
        return self.residual @ self.predictors

    def information(self) -> FloatArray:
        variance = self.probability * (1 - self.probability)
        return weighted_gram(self.predictors, self.weight * variance)


def fit_known_mark_model(
    predictors: FloatArray,
    is_known: BoolArray,
    weight: FloatArray,
    subject: IntArray,
    subjects: int,
) -> KnownMarkModel:
    predictors = np.column_stack([np.ones(len(predictors)), predictors])
    weight = weight / weight.sum()
    found = maximise(
        lambda coefficients: _Logistic(predictors, is_known, weight, coefficients),
        np.zeros(predictors.shape[1]),
        np.maximum(np.ptp(predictors, axis=0), 1),
    )
    if found is None:
        raise InputError(
            "unknown_mark_model: the chance of a known mark could not be estimated. "
            "Name fewer columns."
        )
    scores = [np.bincount(subject, x * found.point.residual, subjects) for x in predictors.T]
    influence = np.column_stack(scores) @ found.curvature.inverse
    return KnownMarkModel(found.point.probability, predictors, influence)
