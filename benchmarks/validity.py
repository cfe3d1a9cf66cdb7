"""Whether intervals, bands, tests, predictions and weights do what they say, on synthetic data.

    python benchmarks/validity.py [--replications 2000] [--workers N] [PART ...]

The parts are listed at the end of this file. Prints Markdown. Each replication has its own seed, so
the number of workers changes nothing.
"""

import argparse
import multiprocessing
import warnings
from functools import partial

import numpy as np
import polars as pl
from scipy.integrate import quad
from validity_defaults import defaults
from validity_levels import few_clusters, many_coefficients, sparse_cells
from validity_output import shown, table, verdict

import markcox
from markcox.simulation.generator import effect_at

warnings.simplefilter("ignore", markcox.FitWarning)

GRID = np.arange(1, 10) / 10
FIVE = slice(None, None, 2)
UNIT = {"mark_range": (0, 1)}
AUTO = {"degree": 1, "bandwidth": "auto"}
PAPER_EFFECTS = {
    "-0.5 + 0.5v": (-0.5, 0.5),
    "-0.5 - 1.5v": (-0.5, -1.5),
    "-0.5 + 0.5v^2": (-0.5, 0, 0.5),
    "-0.5 - 1.5v^2": (-0.5, 0, -1.5),
}


def sine(v):
    return -0.5 + 0.5 * np.sin(2 * np.pi * v)


def threshold(v):
    return -0.5 + 2 * np.maximum(v - 0.45, 0)


def bump(v):
    return -0.5 + 0.6 * np.exp(-(((v - 0.4) / 0.15) ** 2) / 2)


# Real prescription sizes, in OME, with a long tail. Marks from 0 to 1 are heaped onto them.
DOSES = np.array(
    [25, 37.5, 50, 60, 75, 90, 100, 112.5, 150, 200, 225, 300, 450, 600, 900, 1800, 5400]
)
DOSE_SHARES = np.array([8, 7, 16, 5, 14, 4, 9, 3, 12, 2, 4, 6, 4, 2, 2, 1.5, 0.5]) / 100
SHOWN_DOSES = np.array([50, 100, 150, 300, 450])


def dose_of(v):
    return DOSES[np.searchsorted(np.cumsum(DOSE_SHARES)[:-1], v)]


def dose_effect(dose):
    return 0.2 + 0.5 * np.tanh(np.log(dose / 200))


def errors(fit, truth):
    """Each mark's error, whether its interval covers, and its bandwidth."""
    rows = fit.estimates.drop_nulls("mark")
    covers = (rows["conf_low"] <= np.exp(truth)) & (rows["conf_high"] >= np.exp(truth))
    return np.array([rows["estimate"] - truth, covers.fill_null(False), rows["bandwidth"]])


def one_curve(effect, replication):
    gaps = markcox.simulate_gaps(effect=effect, seed=[1, replication])
    fit, truth = (
        markcox.fit(gaps, ["z"], GRID, **UNIT, **AUTO, seed=replication),
        effect_at(effect, GRID),
    )
    curve = fit.curve(GRID)
    in_band = (curve["band_low"] <= np.exp(truth)) & (curve["band_high"] >= np.exp(truth))
    return errors(fit, truth)[:, FIVE], in_band.fill_null(False).all()


def one_heaped(replication):
    gaps = markcox.simulate_gaps(
        3000, effect=lambda v: dose_effect(dose_of(v)), seed=[1, replication]
    )
    gaps = gaps.with_columns(
        gap=(365 * pl.col("gap")).ceil(), mark=dose_of(gaps["mark"].fill_null(0).to_numpy())
    )
    fit = markcox.fit(gaps, ["z"], SHOWN_DOSES, transform="sqrt", mark_range=(0, 21_600), **AUTO)
    return errors(fit, dose_effect(SHOWN_DOSES)), np.nan


def intervals(run):
    effects = PAPER_EFFECTS | {"sine": sine, "bump": bump, "threshold": threshold}
    jobs = {name: partial(one_curve, effect) for name, effect in effects.items()}
    rows, coverage, rmse, bands = [], [], [], []
    for name, job in (jobs | {"heaped doses": one_heaped}).items():
        found, in_band = map(np.array, zip(*run(job), strict=True))
        coverage.append(found[:, 1].mean(axis=0))
        rmse.append(np.sqrt(np.nanmean(found[:, 0] ** 2, axis=0)).mean())
        bands.append(in_band.mean())
        band = "" if np.isnan(bands[-1]) else f"{bands[-1]:.3f}"
        rows.append(
            [name, *shown(coverage[-1]), band, f"{rmse[-1]:.3f}", f"{np.median(found[:, 2]):.3f}"]
        )
    table(["Effect", *map(str, GRID[FIVE]), "Band", "RMSE", "Median h"], rows)
    low, high, error, band = (
        np.min(coverage[:4]),
        np.max(coverage[:4]),
        np.mean(rmse[:4]),
        min(bands[:4]),
    )
    print(
        f"The paper's 20 cells cover {low:.4f} to {high:.4f} (0.93 to 0.97: "
        f"{verdict(low >= 0.93 and high <= 0.97)}), with mean RMSE {error:.4f} (0.145: "
        f"{verdict(error <= 0.145)}). "
        f"Bands cover at least {band:.4f} (0.93: {verdict(band >= 0.93)}).\n"
    )


def one_test(effect, settings, replication):
    """With a three-level covariate of no effect beside z."""
    gaps = markcox.simulate_gaps(effect=effect, seed=[2, replication])
    group = np.random.default_rng([3, replication]).choice(["a", "b", "c"], 1001)
    gaps = gaps.with_columns(group=group[gaps["subject"]])
    fit = markcox.fit(gaps, ["z", "group"], GRID[FIVE], **UNIT, **settings, seed=replication)
    tests = fit.tests(trends=[{"covariate": "z", "direction": "decreasing"}])
    contrast = fit.contrast(0.1, 0.9)["p_value"][0]
    hazards = fit.check_hazards().filter(mark=0.5, covariate="z")["p_value"][0]
    return np.array([*tests["p_value"], contrast, hazards], dtype=float) < 0.05


def tests(run):
    names = [
        "no effect, z", "constant, z", "no effect, three levels", "constant, three levels",
        "decreasing trend", "contrast of 0.1 and 0.9", "proportional hazards at 0.5",
    ]  # fmt: skip
    fits = {"degree 0, share 0.2": {"bandwidth": {"share": 0.2}}, "degree 1, auto": AUTO}
    columns, sizes, power = {}, [], []
    for label, settings in fits.items():
        constant, varying = (
            np.mean(run(partial(one_test, effect, settings)), axis=0)
            for effect in ((-0.5,), (-0.5, -1.5))
        )
        sizes.append(constant[1:])  # z has an effect in both
        power.append(varying[1])
        columns[f"Size: {label}"] = ["", *shown(sizes[-1])]
        columns[f"Power: {label}"] = [
            text if place in (0, 1, 4, 5) else "" for place, text in enumerate(shown(varying))
        ]
    table(["Test", *columns], zip(names, *columns.values(), strict=True))
    low, high = np.min(sizes), np.max(sizes)
    print(
        f"Sizes are {low:.4f} to {high:.4f} (0.035 to 0.065: "
        f"{verdict(low >= 0.035 and high <= 0.065)}). "
        f"Constancy has power of at least {min(power):.3f} (0.9: {verdict(min(power) >= 0.9)}).\n"
    )


DAYS, CUTS = (0.25, 0.5, 1.0), (1 / 3, 2 / 3)


def true_probabilities(z):
    """By quadrature of the generator's hazard, for beta(v) = -0.5 - 1.5v."""

    def integral(power, low=0, high=1):
        return quad(lambda v: v**power * np.exp(0.3 * v - (0.5 + 1.5 * v) * z), low, high)[0]

    def survival(t):
        return np.exp(-integral(0) * t**2 / 2 - integral(1) * t)

    def within(day, *ends):
        return quad(lambda t: survival(t) * (t * integral(0, *ends) + integral(1, *ends)), 0, day)[
            0
        ]

    ranges = list(zip((0, *CUTS), (*CUTS, 1), strict=True))
    return [[*(within(day, *ends) for ends in ranges), survival(day)] for day in DAYS]


def one_prediction(replication):
    gaps = markcox.simulate_gaps(20_000, effect=(-0.5, -1.5), seed=[4, replication])
    fit = markcox.fit(gaps, ["z"], [0.5], **UNIT, bandwidth=0.1)
    found = [fit.predict({"z": z}, DAYS, cuts=CUTS)["probability"].to_numpy() for z in (0, 1)]
    return np.reshape(found, (2, len(DAYS), -1))


def prediction(run):
    found = np.array(run(one_prediction))
    error = found - np.array([true_probabilities(z) for z in (0, 1)])
    worst = np.abs(error).max(axis=(1, 2, 3))
    print(
        "Over 24 probabilities at n = 20,000, "
        f"the largest bias is {np.abs(error.mean(axis=0)).max():.4f} "
        f"and the largest RMSE {np.sqrt((error**2).mean(axis=0)).max():.4f}. A replication's worst "
        f"error has median {np.median(worst):.4f} and maximum {worst.max():.4f}; all 24 are within "
        f"0.02 in {np.sum(worst <= 0.02):,} of {len(worst):,}. The least probability is "
        f"{found.min():.4f}, and sums are within {np.abs(found.sum(axis=3) - 1).max():.0e} of 1.\n"
    )


def one_weighting(replication):
    effect = (-0.5, 0.5)
    gaps = markcox.simulate_gaps(effect=effect, seed=[5, replication])
    draw = np.random.default_rng([6, replication]).random(gaps.height)
    is_lost = pl.Series(draw < np.where(gaps["z"] == 1, 0.48, 0.15))
    gaps = gaps.with_columns(mark=pl.when(~is_lost).then("mark"))
    fits = [
        markcox.fit(
            gaps, ["z"], GRID[FIVE], **UNIT, bandwidth=0.25, degree=1, unknown_mark_model=model
        )
        for model in (None, ["z"])
    ]
    counts = fits[0].counts
    return [
        errors(fit, effect_at(effect, GRID[FIVE])) for fit in fits
    ], counts.unknown_marks / counts.events


def weights(run):
    found, lost = map(np.array, zip(*run(one_weighting), strict=True))
    means = np.nanmean(found, axis=0)
    rows = [
        [f"{fit}, {measure}", *shown(means[place, row])]
        for place, fit in enumerate(("Left out", "Weighted"))
        for row, measure in enumerate(("bias", "coverage"))
    ]
    table(["Unknown marks", *map(str, GRID[FIVE])], rows)
    plain, weighted = np.abs(means[0, 0]).min(), np.abs(means[1, 0]).max()
    print(
        f"{lost.mean():.1%} of marks are unknown. Bias is at most {weighted:.3f} with weights, and "
        f"at least {plain:.3f} without (0.03 between: {verdict(weighted < 0.03 < plain)}).\n"
    )


PARTS = (
    defaults,
    intervals,
    tests,
    few_clusters,
    many_coefficients,
    sparse_cells,
    prediction,
    weights,
)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--workers", type=int, help="by default, one for each core")
    arguments = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(arguments.workers) as pool:

        def run(job, share=1.0):
            return pool.map(job, range(round(share * arguments.replications)), chunksize=10)

        for name in arguments.parts:
            parts[name](run)
