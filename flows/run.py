"""One study, once: into a folder of output, or only as far as a check."""

import tempfile
from functools import partial
from pathlib import Path

from markcox import report
from markcox.findings import Findings
from markcox.flows import display
from markcox.flows.execution import Executor, Placement, execute
from markcox.flows.faults import until_sources_settle
from markcox.flows.pipeline import Pipeline
from markcox.flows.plan import Plan, make_plan
from markcox.pipeline.requests import check_requests
from markcox.storage.cache import Cache
from markcox.storage.output import Output
from markcox.study import load_study

# Any other clash with the user's files is found only when ours have been made.
ALWAYS_WRITTEN = ("estimates.csv", "report.html", "patient_level/gaps.parquet")


def run_study(path: Path, out: Path, placement: Placement) -> None:
    study = load_study(path)

    def attempt() -> None:
        plan = make_plan(study, path)
        with Output(out, display.say) as output:
            output.require_room(ALWAYS_WRITTEN)
            body = partial(_run, plan, output, path.stem)
            execute("run", path.name, body, placement.sharing(output.scratch))

    until_sources_settle(attempt, display.say)
    display.say(f"Open {out / 'report.html'}. All in {out} can be shared, except patient_level/.")


def _run(plan: Plan, output: Output, name: str, executor: Executor) -> None:
    pipeline = Pipeline(executor, Cache(output.scratch / "cache"), plan)
    analysis = pipeline.analyse()
    manifest = plan.manifest() | analysis.describe()
    pipeline.report(analysis, manifest, output.staging, name)
    output.publish(manifest)
    report.print_results(analysis.results(manifest), display.console)


def check_study(path: Path) -> None:
    study = load_study(path)

    def body(executor: Executor) -> None:
        with tempfile.TemporaryDirectory(prefix="markcox-") as private:
            pipeline = Pipeline(executor, Cache(Path(private)), make_plan(study, path))
            gaps = pipeline.records()[-1]
            # First, since the attrition is what explains a cohort that is too small to fit.
            report.print_findings(Findings.load(gaps.folder), study, display.console)
            problem = pipeline.problem(gaps, study.model_settings()).value()
            check_requests(problem, study.inference, study.prediction)

    attempt = partial(execute, "check", path.name, body, Placement(direct=True))
    until_sources_settle(attempt, display.say)
    display.say(f"{path.name} is ready to run.")
