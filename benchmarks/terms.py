"""The level of tests and intervals with interactions, splines, weights and imputations.

    python benchmarks/terms.py formula|weights|imputations [REPLICATIONS] [FIRST_SEED]

The data is synthetic. z has the same effect at every mark and in every subgroup, and no other
covariate has any. So every test but that of no effect of z should reject 5% of the time.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
import polars as pl

import markcox

EFFECT = 0.5
SUBJECTS = 1_000
SETTINGS = {"marks": [0.2, 0.5, 0.8], "mark_range": (0, 1), "bandwidth": 0.2}


def cohort(size: int, random: np.random.Generator) -> tuple[pl.DataFrame, pl.DataFrame]:
    gaps = markcox.simulate_gaps(size, effect=(EFFECT, 0), seed=int(random.integers(2**31)))
    subjects = gaps.group_by("subject", maintain_order=True).agg(
        events=pl.sum("event"), first=pl.first("gap"), treated=pl.first("z")
    )
    return gaps, subjects.with_columns(
        group=random.choice(["a", "b", "c"], size, p=[0.6, 0.3, 0.1]),
        age=random.normal(50, 10, size),
        bmi=random.lognormal(3.4, 0.2, size),
    )


def with_formula(random: np.random.Generator) -> markcox.Fit:
    gaps, subjects = cohort(SUBJECTS, random)
    formula = "z * (group + bmi) + spline(age)"
    return markcox.fit(gaps.join(subjects, on="subject"), formula=formula, **SETTINGS)


def with_weights(random: np.random.Generator) -> markcox.Fit:
    """Sampling depends on the outcome, so that an unweighted fit would be biased."""
    gaps, subjects = cohort(3 * SUBJECTS, random)
    is_favoured = (pl.col("events") > 1) & ((pl.col("treated") == 1) | (pl.col("group") == "b"))
    subjects = subjects.with_columns(weight=pl.when(is_favoured).then(1.25).otherwise(5))
    sample = subjects.filter(pl.col("weight") * random.random(subjects.height) < 1)
    table = gaps.join(sample, on="subject")
    return markcox.fit(table, ["z", "group", "age"], weights="weight", **SETTINGS)


def with_imputations(random: np.random.Generator, count: int = 5) -> markcox.Fit:
    """35% of ages are imputed by Bayesian regression on the outcome."""
    gaps, subjects = cohort(SUBJECTS, random)
    is_known, age = random.random(SUBJECTS) > 0.35, subjects["age"].to_numpy()
    x = subjects.select("events", pl.col("first").sqrt(), "treated", one=1.0).to_numpy()
    inverse = np.linalg.inv(x[is_known].T @ x[is_known])
    fitted = inverse @ x[is_known].T @ age[is_known]
    squares = np.sum((age - x @ fitted)[is_known] ** 2)
    tables = []
    for number in range(count):
        variance = squares / random.chisquare(is_known.sum() - len(fitted))
        mean = x @ random.multivariate_normal(fitted, variance * inverse)
        imputed = np.where(is_known, age, random.normal(mean, np.sqrt(variance)))
        tables.append(gaps.join(subjects.with_columns(age=imputed, number=number), on="subject"))
    return markcox.fit(pl.concat(tables), ["z", "age"], imputation="number", **SETTINGS)


CASES = {"formula": with_formula, "weights": with_weights, "imputations": with_imputations}


def outcomes(fit: markcox.Fit) -> list[tuple[str, bool]]:
    tests = fit.tests().filter((pl.col("covariate") != "z") | (pl.col("hypothesis") == "constant"))
    found = [
        (f"size, {name}, {hypothesis}", p_value < 0.05)
        for name, hypothesis, p_value in tests["covariate", "hypothesis", "p_value"].rows()
    ]
    frames = {"estimates": fit.estimates}
    if fit.settings.interactions:
        frames |= {"subgroups": fit.subgroups(), "splines": fit.splines({"age": [35, 60]})}
    for label, frame in frames.items():
        for name, low, high in frame["covariate", "conf_low", "conf_high"].drop_nulls().rows():
            truth = np.exp(EFFECT * (name == "z"))
            found.append((f"coverage, {label}, {name}", low <= truth <= high))
    return found


def main(case: str, replications: str = "2000", first_seed: str = "0") -> None:
    warnings.simplefilter("ignore", markcox.FitWarning)
    results = defaultdict(list)
    for done in range(1, int(replications) + 1):
        random = np.random.default_rng(int(first_seed) + done)
        for name, outcome in outcomes(CASES[case](random)):
            results[name].append(outcome)
        if done % 100 == 0 or done == int(replications):
            lines = (f"  {name}: {np.mean(values):.3f}" for name, values in results.items())
            print(f"After {done} replications", *lines, sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
