"""Frames of results as files: CSV that is safe to open, and Parquet with the exact text."""

import re
from collections.abc import Iterable
from pathlib import Path

import polars as pl

# What a spreadsheet would run. Some trim spaces first, and some take the full-width signs too.
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NUMBER = re.compile(r"\s*[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
# The columns of text in the CSV files of releases that have no Parquet.
_TEXT = {"covariate", "level", "covariate_2", "level_2", "status", "hypothesis", "check", "group"}
_TEXT |= {"combination", "subgroup", "profile", "outcome", "measure", "stratum"}
_COUNTS = {"events", "marks", "df"}


def _guards(texts: Iterable[str]) -> dict[str, str]:
    return {one: f"'{one}" for one in texts if _FORMULA.match(one) and not _NUMBER.fullmatch(one)}


def write_safe_csv(frame: pl.DataFrame, path: Path) -> None:
    """Puts an apostrophe before any text that a spreadsheet would run as a formula."""
    texts = (one.cast(pl.String) for one in frame if one.dtype in (pl.String, pl.Enum))
    guarded = [one.replace(new) for one in texts if (new := _guards(one.drop_nulls().unique()))]
    frame.with_columns(guarded).rename(_guards(frame.columns)).write_csv(path)


def write_frame(frame: pl.DataFrame, path: Path) -> None:
    """Writes the CSV file `path`, and its twin in Parquet."""
    write_safe_csv(frame, path)
    frame.rechunk().write_parquet(path.with_suffix(".parquet"))


def read_frame(path: Path) -> pl.DataFrame:
    """The Parquet file, or else the CSV file of a release that has none, whose text is unguarded.

    Types are never guessed, so that a level such as "01" comes back as it was.
    """
    if path.suffix == ".parquet":
        return pl.read_parquet(path.read_bytes())
    frame = pl.read_csv(path.read_bytes(), infer_schema=False)
    return frame.with_columns(
        one == "true"
        if one.name == "chosen"
        else one.cast(pl.Int64 if one.name in _COUNTS else pl.Float64)
        for one in frame
        if one.name not in _TEXT
    )
