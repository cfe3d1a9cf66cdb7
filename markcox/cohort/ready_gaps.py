"""The cohort stage for a ready gap table: covariates are typed, and criteria applied."""

from pathlib import Path

from markcox.findings import Findings, QualityCheck
from markcox.ingest.sources import Sources
from markcox.ingest.tables.source_table import ROW_ID, load_table

from .attrition import Attrition
from .study_columns import (
    COVARIATES_FILE,
    READY_GAPS_FILE,
    fetch_covariates,
    model_columns,
    other_tables,
    type_used_columns,
)


def select_subjects(sources: Sources, ingested: Path) -> Findings:
    engine, study = sources.engine, sources.study
    table = load_table(engine, ingested, "gaps")
    columns = model_columns(study, table.columns, table.label)
    type_used_columns(sources, table)
    engine.rows(f"create table candidates as select distinct subject from {table.typed()}")
    kept = f"(from {table.typed()} semi join main.candidates using (subject))"
    subjects = engine.value("select count(*) from candidates")
    attrition = Attrition(engine, "Subjects in the gap table", subjects)
    attrition.apply_criteria(study.cohort, "subject", other_tables(sources) | {"cohort": kept})
    # Only the file's order says which of a subject's gaps came first.
    in_order = f"from {kept} order by {ROW_ID}"
    gaps = engine.frame(f"select subject, gap, event, mark {in_order}")
    gaps.write_parquet(sources.into / READY_GAPS_FILE)
    fetch_covariates(sources, columns, in_order).write_parquet(sources.into / COVARIATES_FILE)
    marks = gaps.filter(event=1)["mark"]
    unknown = QualityCheck(
        code="unknown_dose",
        label="Events of unknown mark",
        count=marks.null_count(),
        total=len(marks),
    )
    return Findings(attrition=attrition.steps, checks=[unknown])
