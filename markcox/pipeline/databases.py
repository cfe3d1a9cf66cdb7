"""The step before planning: copying the sources that are in databases."""

from collections.abc import Sequence
from pathlib import Path

from markcox.ingest.warehouse.extract import copy_databases, selections_of
from markcox.study import Study

from . import faults, progress
from .plan import find_inputs


def with_copies(studies: Sequence[Study], scratch: Path) -> list[Study]:
    """The studies, reading copies in place of their databases. `scratch` must outlast the run."""
    if not any(map(selections_of, studies)):
        return list(studies)
    for study in studies:
        find_inputs(study)  # a missing file should not wait for a long copy
    with progress.step("Copy from the database"):
        return faults.retrying(copy_databases, studies, scratch / "databases")


def with_copy(study: Study, scratch: Path) -> Study:
    return with_copies([study], scratch)[0]
