"""The second stage: from stored records to the cohort, its covariates and its refills."""

from pathlib import Path

from markcox.db.engine import open_engine
from markcox.db.kept import keeping
from markcox.findings import Findings
from markcox.ingest.sources import Sources
from markcox.study import Study

from .empty import refuse_if_empty
from .ready_gaps import select_subjects
from .registry import RegistryCohort


def select_cohort(study: Study, ingested: Path, into: Path, keep_db: Path | None = None) -> None:
    """With `keep_db`, the stage's tables are added to the DuckDB file that `ingest` left.

    Raises `EmptyCohort` if no patient is left.
    """
    earlier = Findings.load(ingested)
    with (
        open_engine(study.duckdb, into) as engine,
        keeping(engine, keep_db, "cohort", after="ingest"),
    ):
        sources = Sources(engine, study, into)
        if study.ready_sources:
            found = select_subjects(sources, ingested)
        else:
            found = RegistryCohort(sources, ingested).select()
        # A source that both stages read is accounted for once.
        known = {account.source for account in earlier.sources}
        findings = earlier.adding(**dict(found)).adding(
            sources=[account for account in sources.accounts() if account.source not in known],
            notes=[note for note in sources.notes if note not in earlier.notes],
        )
        refuse_if_empty(engine, study, findings)
    findings.save(into)
