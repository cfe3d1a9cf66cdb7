"""Draws refills from the mark-specific model itself, in whole days.

A patient who has waited t - 1 days refills product j on day t with probability
lambda0(t, j) exp(beta(dose j)'Z). Breslow's rule for ties is exact for hazards of this form.
Every gap of a patient has that same distribution, and a Gaussian copula ties them together.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import log_ndtr

from .effects import relative_hazards
from .products import OPIOIDS

# The baseline is constant within periods of a gap: (days before it, daily hazard, dose tilt).
# The tilt makes refills after about a month, a long-term user's rhythm, the larger ones.
_STARTS, _DAILY_HAZARD, _TILT = np.array(
    [
        (0, 0.0040, -0.2),
        (3, 0.0105, -0.2),
        (10, 0.0048, 0.0),
        (24, 0.0050, 0.5),
        (35, 0.0015, 0.2),
        (90, 0.0007, 0.0),
        (240, 0.0005, -0.1),
    ]
).T
_GAP_CORRELATION = 0.3


def baseline_hazards() -> NDArray[np.float64]:
    """lambda0, as periods x products."""
    shares = OPIOIDS["weight"].to_numpy() * OPIOIDS["ome"].to_numpy() ** _TILT[:, None]
    return np.asarray(_DAILY_HAZARD[:, None] * shares / shares.sum(axis=1, keepdims=True))


def draw_refills(
    rng: np.random.Generator, patients: pl.DataFrame, last_day: NDArray[np.int64]
) -> pl.DataFrame:
    """`patient` (a row of `patients`), `day` and `product` of each refill up to `last_day`."""
    baseline = baseline_hazards()
    relative = relative_hazards(patients, OPIOIDS["ome"].to_numpy())
    daily = -np.log1p(-relative @ baseline.T)
    accrued = np.zeros_like(daily)
    accrued[:, 1:] = np.cumsum(daily[:, :-1] * np.diff(_STARTS), axis=1)
    proneness = np.sqrt(_GAP_CORRELATION) * rng.standard_normal(len(patients))

    rounds = []
    who, day = np.arange(len(patients)), np.zeros(len(patients), dtype=np.int64)
    while who.size:
        noise = np.sqrt(1 - _GAP_CORRELATION) * rng.standard_normal(who.size)
        exponential = -log_ndtr(proneness[who] + noise)
        period = (accrued[who] < exponential[:, None]).sum(axis=1) - 1
        into_period = (exponential - accrued[who, period]) / daily[who, period]
        day = day + (_STARTS[period] + np.ceil(into_period)).astype(np.int64)
        seen = day <= last_day[who]
        who, day, period = who[seen], day[seen], period[seen]
        chances = np.cumsum(baseline[period] * relative[who], axis=1)
        product = (chances < rng.random((who.size, 1)) * chances[:, -1:]).sum(axis=1)
        rounds.append(pl.DataFrame({"patient": who, "day": day, "product": product}))
    return pl.concat(rounds)
