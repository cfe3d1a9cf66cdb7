"""The paper's rule: one bandwidth for all marks, with the least integrated mean squared error.

    MSE_h(v) = C(v)^2 h^4 + (b_h1(v) - b_h2(v))^2 / 4

C is the slope of the estimate on h^2 over the candidates, and b_h1 and b_h2 are the estimates in
two random halves of the subjects. Coefficients are per standard deviation of their covariate, so
that its unit cannot change the choice.
"""

import numpy as np
import polars as pl

from markcox.findings import Note
from markcox.model.arrays import BoolArray, FloatArray
from markcox.model.data.model_data import ModelData
from markcox.model.settings import ModelSettings
from markcox.model.solver.sweep import Sweep
from markcox.model.threads import map_on_cores

PAPER_GRID = np.arange(5, 81) / 100


def random_half(data: ModelData, seed: int) -> BoolArray:
    """Whole subjects, or whole clusters, go to one half."""
    clusters = data.cluster_sums
    units = data.counts.subjects if clusters is None else clusters.shape[0]
    half = np.random.default_rng(seed).permutation(units) < units // 2
    return half if clusters is None else clusters.T @ half.astype(float) > 0


def search_estimates(data: ModelData, marks: FloatArray, grid: FloatArray, seed: int) -> FloatArray:
    """Standardised estimates: (whole, one half, the other) x bandwidths x marks x coefficients."""
    half = random_half(data, seed)
    sweeps = [Sweep(data, subjects) for subjects in (np.ones_like(half), half, ~half)]
    jobs = [(sweep, centre) for sweep in sweeps for centre in data.scale.to_unit(marks)]
    found = map_on_cores(lambda job: job[0].estimates(job[1], grid), jobs, data.working_bytes)
    return np.reshape(found, (3, len(marks), len(grid), -1)).transpose(0, 2, 1, 3)


def imse_criterion(estimates: FloatArray, grid: FloatArray) -> FloatArray:
    """NaN at a bandwidth that leaves some mark with nothing to estimate.

    The other bandwidths are compared only on the coefficients that all of them can estimate.
    """
    is_known = ~np.isnan(estimates.sum(axis=0))
    has_mark = is_known.any(axis=2)
    is_usable = (has_mark == has_mark.any(axis=0)).all(axis=1)
    cells = is_known[is_usable].all(axis=0)
    criterion = np.full(len(grid), np.nan)
    if is_usable.sum() >= 3 and cells.any():
        whole, first, second = estimates[:, is_usable][:, :, cells]
        squared = grid[is_usable] ** 2
        centred = squared - squared.mean()
        bias = np.outer(squared, centred @ whole / (centred @ centred))
        criterion[is_usable] = (bias**2 + (first - second) ** 2 / 4).mean(axis=1)
    return criterion


def choose_by_imse(
    data: ModelData, marks: FloatArray, settings: ModelSettings, notes: list[Note]
) -> tuple[FloatArray, pl.DataFrame]:
    grid = np.unique(np.array(settings.bandwidth_grid or PAPER_GRID, dtype=float))
    criterion = imse_criterion(search_estimates(data, marks, grid, settings.seed), grid)
    if np.isnan(criterion).all():
        best = len(grid) - 1
        text = "There are too few events to compare bandwidths, so the widest was used."
        notes.append(Note(code="too_few_for_bandwidth", text=text))
    else:
        best = int(np.nanargmin(criterion))
        if best in (0, len(grid) - 1):
            text = (
                f"The best bandwidth, {grid[best]:g}, is at the end of those tried. Extend "
                'bandwidth_grid, or use bandwidth = "auto".'
            )
            notes.append(Note(code="bandwidth_at_end", text=text))
    return np.full(len(marks), grid[best]), criterion_frame(None, grid, criterion, best)


def criterion_frame(
    mark: float | None, grid: FloatArray, criterion: FloatArray, chosen: int
) -> pl.DataFrame:
    return pl.DataFrame(
        [
            pl.Series("mark", [mark] * len(grid), pl.Float64),
            pl.Series("bandwidth", grid),
            pl.Series("criterion", criterion, nan_to_null=True),
            pl.Series("chosen", np.arange(len(grid)) == chosen),
        ]
    )
