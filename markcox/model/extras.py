"""All that a study can ask for beyond its estimates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from .dose_tests import trend_column
from .problem import Problem
from .profiles import read_profile
from .result import Fit
from .settings import Level

if TYPE_CHECKING:
    from ..study.analysis import Inference, Prediction

_DAYS_IN_A_PLOT = 100


@dataclass(frozen=True)
class Extras:
    tests: pl.DataFrame | None = None
    curve: pl.DataFrame | None = None
    contrasts: pl.DataFrame | None = None
    hazards_check: pl.DataFrame | None = None
    probabilities: pl.DataFrame | None = None
    incidence: pl.DataFrame | None = None  # the probabilities, on a grid of days to plot
    mark_density: pl.DataFrame | None = None
    baseline_hazard: pl.DataFrame | None = None


def check_requests(
    problem: Problem, inference: "Inference", prediction: "Prediction | None"
) -> None:
    """Refuses, with no fit, a level or a stratum that the data lacks."""
    for trend in inference.trends:
        trend_column(problem.design, trend.model_dump())
    for profile in prediction.profiles.values() if prediction else ():
        read_profile(problem, profile)


def compute_extras(fit: Fit, inference: "Inference", prediction: "Prediction | None") -> Extras:
    trends = [trend.model_dump() for trend in inference.trends]
    contrasts = [fit.contrast(*pair) for pair in inference.contrasts]
    return replace(
        predictions(fit, prediction.profiles, prediction.days, prediction.cuts)
        if prediction
        else Extras(),
        tests=fit.tests(trends=trends) if inference.tests or trends else None,
        curve=fit.curve(inference.curve) if inference.curve else None,
        contrasts=pl.concat(contrasts) if contrasts else None,
        hazards_check=fit.check_hazards() if inference.check_hazards else None,
    )


def predictions(
    fit: Fit,
    profiles: Mapping[str, Mapping[str, Level]],
    days: Sequence[float],
    cuts: Sequence[float],
) -> Extras:
    def by_profile(ask: Callable[[Mapping[str, Level]], pl.DataFrame]) -> pl.DataFrame:
        return pl.concat(
            ask(profile).select(pl.lit(name).alias("profile"), pl.all())
            for name, profile in profiles.items()
        )

    probabilities = by_profile(lambda profile: fit.predict(profile, days, cuts=cuts))
    grid = np.linspace(0, max(days), _DAYS_IN_A_PLOT + 1).tolist()
    return Extras(
        probabilities=probabilities,
        incidence=by_profile(lambda profile: fit.predict(profile, grid, cuts=cuts)),
        mark_density=by_profile(lambda profile: fit.mark_density(profile, days)),
        baseline_hazard=fit.baseline_hazard(grid),
    )
