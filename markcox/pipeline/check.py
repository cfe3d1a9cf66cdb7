"""Takes a study as far as its model's data, and shows what was found. It fits nothing."""

import tempfile
from pathlib import Path

from markcox import report
from markcox.findings import Findings
from markcox.study import load_study

from . import progress, steps
from .databases import with_copy
from .faults import retrying, until_sources_settle
from .plan import make_plan
from .requests import check_requests


@until_sources_settle
def check_study(path: Path) -> None:
    study = load_study(path)
    with tempfile.TemporaryDirectory(prefix="markcox-") as private:
        plan = make_plan(with_copy(study, Path(private)), path, Path(private))
        records = retrying(steps.ingest_records, plan)
        cohort = retrying(steps.select_cohort, plan, records)
        gaps = retrying(steps.build_gap_table, plan, cohort)
        # This comes first, since the attrition is what explains a cohort too small to fit.
        report.print_findings(Findings.load(gaps[-1].folder), study, progress.console)
        model = retrying(steps.prepare_model, plan, gaps)
        check_requests(model.data.value(), study.inference, study.prediction)
    progress.say(f"{path.name} is ready to run.")
