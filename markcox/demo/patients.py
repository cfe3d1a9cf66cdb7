"""Synthetic patients, in the proportions of the paper's cohort."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

_SHARE_WITH = {
    "ascites": 0.006,
    "cancer": 0.083,
    "chronic_condition": 0.025,
    "copd": 0.048,
    "heart_failure": 0.005,
    "dialysis": 0.005,
    "hypertension": 0.42,
    "sleep_apnea": 0.23,
    "smoker": 0.18,
    "ventilator": 0.004,
}
_LEVELS = {
    "race": {"White": 10308, "Black": 1038, "Asian": 99, "Other": 47},
    "diabetes": {"No diagnosis": 9941, "Non-insulin": 1064, "Insulin": 487},
    "functional_status": {"Independent": 11252, "Not independent": 210, "Unknown": 30},
    "sepsis": {"No sepsis": 10766, "Sepsis": 493, "Severe sepsis": 233},
}
# name: (patients, share inpatient, share open, share urgent)
_PROCEDURES = {
    "Minor hernia": (2940, 0.25, 0.55, 0.10),
    "Abdominal hernia": (481, 0.70, 0.60, 0.25),
    "Carotid endarterectomy": (81, 0.95, 1.0, 0.15),
    "Creation, re-siting or closure of ileostomy or colostomy": (109, 0.95, 0.75, 0.20),
    "Laparoscopic anti-reflux and hiatal hernia surgery": (146, 0.80, 0.0, 0.10),
    "Laparoscopic appendectomy": (1093, 0.65, 0.0, 0.90),
    "Laparoscopic cholecystectomy": (2748, 0.50, 0.0, 0.38),
    "Laparoscopic colectomy": (564, 0.98, 0.0, 0.15),
    "Laparoscopic hysterectomy": (809, 0.50, 0.0, 0.02),
    "Open appendectomy": (81, 0.90, 1.0, 0.90),
    "Open cholecystectomy": (79, 0.95, 1.0, 0.55),
    "Open colectomy": (594, 0.99, 1.0, 0.45),
    "Open small bowel resection or enterolysis": (248, 0.99, 1.0, 0.70),
    "Thyroidectomy": (250, 0.45, 1.0, 0.02),
    "Total abdominal hysterectomy": (307, 0.95, 1.0, 0.05),
    "Vaginal hysterectomy": (468, 0.55, 0.25, 0.02),
    "Other": (494, 0.75, 0.50, 0.25),
}
_AGE_EDGES = [18, 25, 35, 45, 55, 65, 75, 92]
_AGE_COUNTS = [418, 1034, 1491, 2075, 2557, 2327, 1590]
_BMI_EDGES = [18, 25, 30, 35, 40, 45, 50, 62]
_BMI_COUNTS = [2717, 3686, 2588, 1398, 632, 274, 200]


def pick(rng: np.random.Generator, weights: list[float] | list[int], n: int) -> NDArray[np.int64]:
    """`n` positions, each drawn in proportion to its weight."""
    return rng.choice(len(weights), size=n, p=np.divide(weights, sum(weights)))


def draw_patients(rng: np.random.Generator, n: int) -> pl.DataFrame:
    """One row per patient, with the covariates that a surgical registry records."""

    def either(share: float | NDArray[np.float64], yes: str, no: str) -> pl.Series:
        return pl.Series([no, yes]).gather((rng.random(n) < share).astype(np.int64))

    def banded(edges: list[int], counts: list[int]) -> NDArray[np.float64]:
        band = pick(rng, counts, n)
        return rng.uniform(np.take(edges, band), np.take(edges, band + 1))

    operation = pick(rng, [row[0] for row in _PROCEDURES.values()], n)
    _, inpatient, is_open, urgent = np.array(list(_PROCEDURES.values()))[operation].T
    procedure = pl.Series(list(_PROCEDURES)).gather(operation)
    female = np.where(procedure.str.contains("hysterectomy").to_numpy(), 1.0, 0.48)
    return pl.DataFrame(
        {
            "sex": either(female, "Female", "Male"),
            "age": banded(_AGE_EDGES, _AGE_COUNTS).astype(np.int64),
            "bmi": banded(_BMI_EDGES, _BMI_COUNTS).round(1),
            **{
                name: pl.Series(list(counts)).gather(pick(rng, list(counts.values()), n))
                for name, counts in _LEVELS.items()
            },
            **{name: either(share, "Yes", "No") for name, share in _SHARE_WITH.items()},
            "procedure": procedure,
            "priority": either(urgent, "Urgent or emergent", "Elective"),
            "location": either(inpatient, "Inpatient", "Outpatient"),
            "approach": either(is_open, "Open", "Minimally invasive"),
            "hospital": pl.Series([f"Hospital {k:02}" for k in range(1, 41)]).gather(
                rng.integers(40, size=n)
            ),
        }
    )
