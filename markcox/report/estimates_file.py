"""estimates.csv: the fit's estimates at full precision, for programs to read."""

from pathlib import Path

import polars as pl

from markcox.privacy.counts import Published

ESTIMATES_FILE = "estimates.csv"
_TEXT = ("covariate", "level", "status")


def write_estimates(estimates: pl.DataFrame, published: Published, path: Path) -> None:
    """`events` is left empty where the small-cell rule hides it."""
    events = [published.window_events[mark].exact for mark in estimates["mark"]]
    estimates.with_columns(events=pl.Series(events, dtype=pl.Int64)).write_csv(path)


def read_estimates(path: Path) -> pl.DataFrame:
    """Types are never guessed, so that a level such as "01" comes back as it was."""
    frame = pl.read_csv(path, infer_schema=False)
    return frame.with_columns(
        pl.exclude(*_TEXT, "events").cast(pl.Float64), pl.col("events").cast(pl.Int64)
    )
