"""All that a study can ask for beyond its estimates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from .fitted import FittedModel
from .settings import Level

_DAYS_IN_A_PLOT = 100


@dataclass(frozen=True)
class InferenceResults:
    tests: pl.DataFrame | None = None
    curve: pl.DataFrame | None = None
    contrasts: pl.DataFrame | None = None
    hazards_check: pl.DataFrame | None = None
    probabilities: pl.DataFrame | None = None
    incidence: pl.DataFrame | None = None  # the probabilities, on a grid of days to plot
    mark_density: pl.DataFrame | None = None
    baseline_hazard: pl.DataFrame | None = None


def predictions(
    fit: FittedModel,
    profiles: Mapping[str, Mapping[str, Level]],
    days: Sequence[float],
    cuts: Sequence[float],
) -> InferenceResults:
    def by_profile(ask: Callable[[Mapping[str, Level]], pl.DataFrame]) -> pl.DataFrame:
        return pl.concat(
            ask(profile).select(pl.lit(name).alias("profile"), pl.all())
            for name, profile in profiles.items()
        )

    probabilities = by_profile(lambda profile: fit.predict(profile, days, cuts=cuts))
    grid = np.linspace(0, max(days), _DAYS_IN_A_PLOT + 1).tolist()
    return InferenceResults(
        probabilities=probabilities,
        incidence=by_profile(lambda profile: fit.predict(profile, grid, cuts=cuts)),
        mark_density=by_profile(lambda profile: fit.mark_density(profile, days)),
        baseline_hazard=fit.baseline_hazard(grid),
    )
