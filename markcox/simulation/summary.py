"""Replications to bias, coverage and spread, each with its Monte Carlo error."""

from importlib.resources import files

import numpy as np
import polars as pl
from scipy.special import ndtri

from .generator import effect_at
from .scenario import MARK_SPECIFIC, MARKS, NON_MARK_SPECIFIC, PAPER_SCENARIOS, Scenario

MEASURES = ("bias", "coverage", "empirical_sd", "mean_se")


def summarise(scenario: Scenario, replications: pl.DataFrame) -> pl.DataFrame:
    """A row for each model and mark. The non-mark-specific estimate is judged at every mark."""
    truth = pl.DataFrame({"mark": MARKS, "truth": effect_at(scenario.effect, np.array(MARKS))})
    marked = replications.join(truth, on="mark", maintain_order="left")
    pooled = replications.filter(pl.col("mark").is_null()).drop("mark").join(truth, how="cross")
    rows = pl.concat(
        [
            marked.with_columns(model=pl.lit(MARK_SPECIFIC)),
            pooled.with_columns(model=pl.lit(NON_MARK_SPECIFIC)),
        ],
        how="diagonal",
    )
    cells = [_cell(cell) for cell in rows.partition_by("model", "mark")]
    summary = pl.DataFrame(cells, schema_overrides={"median_bandwidth": pl.Float64}).fill_nan(None)
    summary = summary.select(pl.lit(scenario.name).alias("effect"), pl.all()).sort("model", "mark")
    published = _published().filter(any(map(scenario.has_data_of, PAPER_SCENARIOS)))
    return summary.join(
        published, on=["effect", "model", "mark"], how="left", maintain_order="left"
    )


def _cell(rows: pl.DataFrame) -> dict[str, object]:
    """In NumPy, whose sums do not depend on the number of threads."""
    estimated = rows.drop_nulls("estimate")
    count, truth = estimated.height, rows["truth"][0]
    error, std_error = estimated["estimate"].to_numpy() - truth, estimated["std_error"].to_numpy()
    if count < 2:
        error = std_error = np.full(2, np.nan)
    size = len(error)
    margin, spread = ndtri(0.975) * std_error, error.std(ddof=1)
    coverage = np.heaviside(margin - np.abs(error), 1).mean()
    power = np.heaviside(np.abs(error + truth) - margin, 0).mean()
    return {
        "model": rows["model"][0],
        "mark": rows["mark"][0],
        "truth": truth,
        "replications": count,
        "not_estimable": rows.height - count,
        "median_bandwidth": rows["bandwidth"].median(),
        "bias": error.mean(),
        "bias_mc_error": spread / np.sqrt(size),
        "coverage": coverage,
        "coverage_mc_error": np.sqrt(coverage * (1 - coverage) / size),
        "empirical_sd": spread,
        "empirical_sd_mc_error": spread / np.sqrt(2 * (size - 1)),
        "mean_se": std_error.mean(),
        "mean_se_mc_error": std_error.std(ddof=1) / np.sqrt(size),
        "rmse": np.sqrt(np.mean(error**2)),
        "power": power,
        "power_mc_error": np.sqrt(power * (1 - power) / size),
    }


def _published() -> pl.DataFrame:
    table = pl.read_csv((files(__package__) / "published.csv").read_bytes(), comment_prefix="#")
    return table.rename({measure: f"paper_{measure}" for measure in MEASURES})
