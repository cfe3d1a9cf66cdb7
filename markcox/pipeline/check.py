"""Takes a study as far as its model's data, and shows what was found. It fits nothing."""

import tempfile
from pathlib import Path

import polars as pl

from markcox import report
from markcox.cohort.empty import EmptyCohort
from markcox.findings import Findings
from markcox.study import load_study

from . import audit_file, progress, steps
from .databases import with_copy
from .faults import guarded, retrying, until_sources_settle
from .plan import make_plan
from .requests import check_requests


def check_study(path: Path, keep_db: Path | None = None, dose_audit: Path | None = None) -> None:
    if keep_db is None and dose_audit is None:
        until_sources_settle(_check)(path, None, None)
    else:  # a second attempt would find the first one's file in its way
        guarded(_check, path, keep_db, dose_audit)


def _check(path: Path, keep_db: Path | None, dose_audit: Path | None) -> None:
    attempt = retrying if keep_db is None else guarded
    study = load_study(path)
    if dose_audit:
        audit_file.check_destination(study, dose_audit)
    with tempfile.TemporaryDirectory(prefix="markcox-") as private:
        plan = make_plan(with_copy(study, Path(private)), path, Path(private))
        records = attempt(steps.ingest_records, plan, keep_db)
        if dose_audit:  # before the cohort, which unrecognised opioids may leave empty
            audit_file.save(plan.study, records[-1].folder, Path(private), dose_audit)
        try:
            cohort = attempt(steps.select_cohort, plan, records, keep_db)
        except EmptyCohort as empty:
            report.print_findings(empty.findings, study, progress.console)
            raise
        finally:
            if keep_db:
                progress.say(f"The steps' tables are in {keep_db}, which holds patient data.")
        gaps = retrying(steps.build_gap_table, plan, cohort)
        # This comes first, since the attrition is what explains a cohort too small to fit.
        report.print_findings(Findings.load(gaps[-1].folder), study, progress.console)
        model = retrying(steps.prepare_model, plan, gaps)
        check_requests(model.data.value(), study.inference, study.prediction)
        lacks_marks = bool(plan.settings.marks) and _no_event_has_a_mark(gaps[-1].folder)
    if lacks_marks:
        progress.say(f"{path.name} would run, but with no estimate at any mark.", "yellow")
    else:
        progress.say(f"{path.name} is ready to run.")


def _no_event_has_a_mark(folder: Path) -> bool:
    gaps = pl.read_parquet(folder / "gaps.parquet", columns=["event", "mark"], glob=False)
    return gaps.filter(event=1)["mark"].is_null().all()
