"""From a cohort's refills to the gap table."""

from pathlib import Path

from markcox.ingest.inputs import StageInputs
from markcox.study import Study

__all__ = ["build_gap_table", "gap_inputs"]


def gap_inputs(study: Study) -> StageInputs:
    settings = {
        "columns": study.model_settings().named_columns,
        "spellings": level_spellings(study),
    }
    return StageInputs(settings, [])


def level_spellings(study: Study) -> dict[str, list[str]]:
    """How the study spells levels. The gap table follows it, whatever the files' letter case."""
    spellings = {}
    for name, given in study.covariates.items():
        named = [given.reference, *(given.levels or [])]
        if words := sorted({level for level in named if isinstance(level, str)}):
            spellings[name] = words
    return spellings


def build_gap_table(study: Study, cohort: Path, into: Path) -> None:
    """Writes gaps.parquet, by subject and in time order. A ready gap table keeps its order."""
    from . import build

    build.write_gap_table(study, level_spellings(study), cohort, into)
