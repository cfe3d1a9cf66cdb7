"""From source files to a cohort and its refills.

Asking what a stage depends on must be quick, so DuckDB and Polars load only when a stage runs.
"""

from pathlib import Path

from ..study import Study
from .inputs import StageInputs, cohort_inputs, ingest_inputs

__all__ = ["StageInputs", "cohort_inputs", "ingest", "ingest_inputs", "select_cohort"]


def ingest(study: Study, into: Path) -> None:
    """Reads, checks and stores the study's records."""
    from .ingestion import ingest

    ingest(study, into)


def select_cohort(study: Study, ingested: Path, into: Path) -> None:
    """Stores the patients who meet the study's rules, and their refills."""
    from .cohort import select_cohort

    select_cohort(study, ingested, into)
