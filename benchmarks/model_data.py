"""A synthetic gap table of the paper's shape, at any size, for the model's benchmarks."""

import numpy as np
import polars as pl

PAPER_SUBJECTS = 11_492
MARKS = [50, 100, 150, 300, 450]
BANDWIDTHS = [0.01, 0.01, 0.01, 0.03, 0.05]
SCALE = {"transform": "sqrt", "mark_range": (0, 21_600)}

# The shares of each factor's levels follow the paper's cohort: 50 indicators in all.
_YES = [0.45, 0.006, 0.083, 0.005, 0.025, 0.048, 0.005, 0.42, 0.23, 0.18, 0.004, 0.29, 0.57]
FACTOR_SHARES = [
    [90, 9, 0.9, 0.4],
    [22, 3.6, 9.2, 13, 18, 20, 14],
    [32, 24, 22, 12, 5.5, 2.4, 1.7],
    [87, 9.3, 4.2],
    [98, 1.8, 0.3],
    [94, 4.3, 2],
    [26, 4.2, 0.7, 0.9, 1.3, 9.5, 24, 4.9, 7, 0.7, 0.7, 5.2, 2.2, 2.2, 2.7, 4.1, 4.3],
    *([1 - share, share] for share in _YES),
]
_NUMBERS = 12
COVARIATES = [f"f{i}" for i in range(len(FACTOR_SHARES))] + [f"x{i}" for i in range(_NUMBERS)]


def paper_shaped(subjects: int = PAPER_SUBJECTS, whole_days: bool = True) -> pl.DataFrame:
    """62 coefficients, and about 3.5 analysed gaps a subject, with doses heaped on real sizes."""
    random, effects = np.random.default_rng(1), np.random.default_rng(2)
    columns, log_risk, log_dose = {}, np.zeros(subjects), np.zeros(subjects)
    for name, shares in zip(COVARIATES, FACTOR_SHARES, strict=False):
        level = random.choice(len(shares), subjects, p=np.divide(shares, sum(shares)))
        names = [f"L{place:02}" for place in range(len(shares))]
        columns[name] = pl.Series(names, dtype=pl.Enum(names)).gather(level)
        log_risk += effects.normal(0, 0.2, len(shares))[level]
        log_dose += effects.normal(0, 0.08, len(shares))[level]
    for name in COVARIATES[len(FACTOR_SHARES) :]:
        columns[name] = pl.Series(random.gamma(2, 1, subjects))
        log_risk += effects.normal(0, 0.04) * columns[name].to_numpy()

    events = np.minimum(random.negative_binomial(0.9, 0.9 / (0.9 + 3.25), subjects), 40)
    subject = np.repeat(np.arange(subjects), np.maximum(events, 1))
    is_event = events[subject] > 0
    gap = 90 * random.weibull(0.7, len(subject)) * np.exp(log_risk.mean() - log_risk)[subject]
    gap = np.where(is_event, gap % 1095, random.uniform(0, 1095, len(subject)))
    per_unit = random.choice([4.5, 5, 7.5, 10, 15], len(subject), p=[0.1, 0.45, 0.25, 0.1, 0.1])
    wanted = np.exp(random.normal(4.9, 1, len(subject)) + (log_dose - log_dose.mean())[subject])
    sizes = np.array([4, 5, 6, 8, 10, 12, 14, 15, 18, 20, 24, 28, 30, 40, 42, 56, 60, 90, 120, 180])
    dose = per_unit * sizes[np.minimum(np.searchsorted(sizes, wanted / per_unit), len(sizes) - 1)]
    return pl.DataFrame(
        {
            "subject": subject,
            "gap": np.ceil(gap) if whole_days else gap,
            "event": is_event.astype(np.int8),
            "mark": pl.Series(np.where(is_event, dose, np.nan), nan_to_null=True),
            **{name: column.gather(subject) for name, column in columns.items()},
        }
    )
