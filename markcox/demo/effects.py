"""The effects planted in the demo.

Each moves smoothly from one hazard ratio at small doses to another at large ones. A coefficient
that is not listed is 0 at every dose.
"""

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

HALFWAY_DOSE = 170  # OME

# (covariate, level): (its patients, hazard ratio at small doses, at large doses)
_PLANTED: dict[tuple[str, str | None], tuple[pl.Expr, float, float]] = {
    ("race", "Black"): (pl.col("race") == "Black", 1.3, 0.75),
    ("age", "<25"): (pl.col("age") < 25, 1.3, 0.45),
    ("age", "25 to <35"): (pl.col("age").is_between(25, 34), 1.25, 0.55),
    ("age", "75+"): (pl.col("age") >= 75, 0.8, 1.0),
    ("bmi", "40 to <45"): (pl.col("bmi").is_between(40, 45, closed="left"), 1.0, 1.35),
    ("bmi", "45 to <50"): (pl.col("bmi").is_between(45, 50, closed="left"), 1.0, 1.7),
    ("bmi", "50+"): (pl.col("bmi") >= 50, 0.8, 2.1),
    ("cancer", "Yes"): (pl.col("cancer") == "Yes", 0.85, 1.75),
    ("copd", "Yes"): (pl.col("copd") == "Yes", 0.7, 1.3),
    ("functional_status", "Not independent"): (
        pl.col("functional_status") == "Not independent",
        0.45,
        1.1,
    ),
    ("smoker", "Yes"): (pl.col("smoker") == "Yes", 1.0, 1.7),
    ("procedure", "Total abdominal hysterectomy"): (
        pl.col("procedure") == "Total abdominal hysterectomy",
        1.4,
        1.4,
    ),
    ("procedure", "Carotid endarterectomy"): (
        pl.col("procedure") == "Carotid endarterectomy",
        0.7,
        0.4,
    ),
    ("location", "Inpatient"): (pl.col("location") == "Inpatient", 2.5, 2.5),
    ("approach", "Open"): (pl.col("approach") == "Open", 0.9, 1.4),
    ("benzo_fills", None): (pl.col("benzo_fills"), 1.03, 1.03),  # for each fill
}


def true_log_hazard_ratio(
    covariate: str, level: str | None, dose: ArrayLike
) -> NDArray[np.float64]:
    """The coefficient that generated the demo, at doses in OME."""
    _, small, large = _PLANTED.get((covariate, level), (None, 1.0, 1.0))
    rise = (np.asarray(dose, dtype=float) / HALFWAY_DOSE) ** 3
    return np.asarray(np.log(small) + np.log(large / small) * rise / (1 + rise))


def relative_hazards(patients: pl.DataFrame, doses: NDArray[np.float64]) -> NDArray[np.float64]:
    """exp(beta(v)'Z), as patients x doses."""
    design = patients.select(
        who.cast(pl.Float64).alias(str(key)) for key, (who, _, _) in _PLANTED.items()
    )
    coefficients = np.array([true_log_hazard_ratio(*key, doses) for key in _PLANTED])
    return np.asarray(np.exp(design.to_numpy() @ coefficients))
