"""Refills for the realistic demo, whose gaps are not alike.

On day t after surgery, a patient refills product j with chance f r(t) s(j) exp(beta(dose j)'Z).
The rate r fades with time, s is the product's share, and f is the patient's own proneness, which no
covariate records. So the rates model is true, and the planted effects are ratios of rates.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import expit

from .effects import relative_hazards
from .products import OPIOIDS

_FIRST_DAY_RATE, _FADING = 0.016, 0.45  # r(t) = _FIRST_DAY_RATE / t ** _FADING
_PRONENESS_VARIANCE = 1.5
_PATHWAY_HALF_ADOPTED, _PATHWAY_SPREAD = 730, 60  # in days from the registry's start


def on_recovery_pathway(rng: np.random.Generator, surgery_day: NDArray[np.int64]) -> pl.Series:
    """A newer practice with no effect on refills. Its patients have been followed for less long."""
    adopted = expit((surgery_day - _PATHWAY_HALF_ADOPTED) / _PATHWAY_SPREAD)
    return pl.Series("recovery_pathway", np.where(rng.random(len(adopted)) < adopted, "Yes", "No"))


def draw_fading_refills(
    rng: np.random.Generator, patients: pl.DataFrame, last_day: NDArray[np.int64]
) -> pl.DataFrame:
    """`patient` (a row of `patients`), `day` and `product` of each refill up to `last_day`."""
    shares = OPIOIDS["weight"].to_numpy() / OPIOIDS["weight"].sum()
    chances = np.cumsum(shares * relative_hazards(patients, OPIOIDS["ome"].to_numpy()), axis=1)
    proneness = rng.gamma(1 / _PRONENESS_VARIANCE, _PRONENESS_VARIANCE, len(patients))
    first_day_chance = _FIRST_DAY_RATE * proneness * chances[:, -1]
    days = np.arange(1, last_day.max() + 1)
    refilled = [
        np.flatnonzero(
            (rng.random(len(patients)) < first_day_chance / t**_FADING) & (t <= last_day)
        )
        for t in days
    ]
    who = np.concatenate(refilled)
    product = (chances[who] < rng.random((who.size, 1)) * chances[who, -1:]).sum(axis=1)
    day = np.repeat(days, [len(one) for one in refilled])
    return pl.DataFrame({"patient": who, "day": day, "product": product})
