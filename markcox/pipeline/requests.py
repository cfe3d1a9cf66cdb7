"""Works out what a study asks for under [inference] and [prediction]."""

from dataclasses import replace

import polars as pl

from markcox.model.data.model_data import ModelData
from markcox.model.fitted import FittedModel
from markcox.model.inference.dose_tests import trend_column
from markcox.model.inference_results import InferenceResults, predictions
from markcox.model.prediction.profiles import read_profile
from markcox.study.analysis import Inference, Prediction


def check_requests(data: ModelData, inference: Inference, prediction: Prediction | None) -> None:
    """Refuses, with no fit, a level or a stratum that the data lacks."""
    for trend in inference.trends:
        trend_column(data.design, trend.model_dump())
    for profile in prediction.profiles.values() if prediction else ():
        read_profile(data, profile)


def run_requests(
    fit: FittedModel, inference: Inference, prediction: Prediction | None
) -> InferenceResults:
    trends = [trend.model_dump() for trend in inference.trends]
    contrasts = [fit.contrast(*pair) for pair in inference.contrasts]
    return replace(
        predictions(fit, prediction.profiles, prediction.days, prediction.cuts)
        if prediction
        else InferenceResults(),
        tests=fit.tests(trends=trends) if inference.tests or trends else None,
        curve=fit.curve(inference.curve) if inference.curve else None,
        contrasts=pl.concat(contrasts) if contrasts else None,
        hazards_check=fit.check_hazards() if inference.check_hazards else None,
    )
