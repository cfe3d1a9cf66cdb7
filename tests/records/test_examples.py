"""The studies under examples/, on the outside data that they are written for."""

import shutil
from pathlib import Path

import polars as pl
import pytest

from markcox.study import load_study

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.mark.parametrize(
    ("example", "expected"),
    [("synpuf", "reference/synpuf_gaps.csv"), ("rhdnase", "data/rhdnase_gaps.csv")],
)
def test_an_example_gives_the_reference_gap_table(registry, shared, example, expected):
    folder = shutil.copytree(
        EXAMPLES / example, registry.folder / example, ignore=shutil.ignore_patterns("data")
    )
    (folder / "data").symlink_to(shared / "data")
    gaps = registry.run_study(load_study(folder / "study.toml")).gaps
    reference = pl.read_csv(shared / expected, schema_overrides={"subject": pl.String})
    assert gaps.select(reference.columns).rows() == reference.rows()
