"""Many studies or variants, as subflows that share a cache, and their comparison."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from markcox.errors import InputError
from markcox.flows import display, faults, tasks
from markcox.flows.execution import Executor, Placement, execute
from markcox.flows.pipeline import Pipeline
from markcox.flows.plan import Plan, make_plan
from markcox.flows.run import ALWAYS_WRITTEN
from markcox.flows.variants import Variant, read_variants
from markcox.storage.cache import Cache, Entry
from markcox.storage.files import PATIENT_LEVEL
from markcox.storage.fingerprint import InputFile, SourceChanged, digest
from markcox.storage.manifest import is_whole, read_manifest
from markcox.storage.output import Output

T = TypeVar("T")

VARIANTS = "variants"


def run_batch(paths: list[Path], out: Path, placement: Placement) -> None:
    variants = read_variants(paths)

    def attempt(output: Output) -> None:
        known: dict[Path, InputFile] = {}
        plans = {v: _outcome(partial(_plan, v, known)) for v in variants}
        if not any(isinstance(plan, Plan) for plan in plans.values()):
            _raise_failures({variant.name: plan for variant, plan in plans.items()})
        body = partial(_batch, plans, output)
        execute("batch", paths[0].name, body, placement.sharing(output.scratch))

    with Output(out, display.say) as output:
        output.require_room(["comparison.csv", "comparison.html"])
        faults.until_sources_settle(partial(attempt, output), display.say)


def _plan(variant: Variant, known: dict[Path, InputFile]) -> Plan:
    return make_plan(variant.load(), variant.path, known)


def _outcome(job: Callable[[], T]) -> T | Exception:
    try:
        return faults.guarded(job)
    except Exception as fault:
        return fault


def _batch(plans: dict[Variant, Plan | Exception], output: Output, executor: Executor) -> None:
    with Cache(output.folder / PATIENT_LEVEL / "cache") as cache:
        bodies = {
            variant.name: partial(_variant, executor, cache, plan, variant, output.folder)
            for variant, plan in _ingested(executor, cache, plans).items()
        }
        outcomes = executor.subflows("variant", bodies)
        done = {name: entry for name, entry in outcomes.items() if isinstance(entry, Entry)}
        if done:
            executor.call("Compare the variants", tasks.write_comparison, done, output.staging)
            _publish(output, list(plans), set(done))
            executor.say(f"Open {output.folder / 'comparison.html'}.")
        _raise_failures(outcomes)


def _ingested(
    executor: Executor, cache: Cache, plans: dict[Variant, Plan | Exception]
) -> dict[Variant, Plan | Exception]:
    """Loads each distinct set of sources once. Its fault is that of every variant that needs it."""
    loads: dict[str, object] = {}
    ready = dict(plans)
    for variant, plan in plans.items():
        if isinstance(plan, Plan):
            sources = digest(plan.stages[0].depends_on)
            if sources not in loads:
                loads[sources] = _outcome(partial(Pipeline(executor, cache, plan).records, 1))
            if isinstance(fault := loads[sources], Exception):
                ready[variant] = fault
    return ready


def _variant(
    executor: Executor, cache: Cache, plan: Plan | Exception, variant: Variant, out: Path
) -> Entry:
    if isinstance(plan, Exception):
        raise plan
    with Output(out / VARIANTS / variant.folder_name, executor.say) as output:
        output.require_room(ALWAYS_WRITTEN)
        pipeline = Pipeline(executor, cache, plan)
        analysis = pipeline.analyse()
        manifest = plan.manifest() | analysis.describe() | {"variant": variant.name}
        earlier = read_manifest(output.folder) or {}
        is_current = earlier.get("fingerprint") == manifest["fingerprint"]
        if is_current and is_whole(output.folder, earlier):
            executor.say("Already done.")
        else:
            pipeline.report(analysis, manifest, output.staging, variant.folder_name)
            output.publish(manifest)
    return pipeline.summary(analysis, manifest)


def _publish(output: Output, variants: list[Variant], done: set[str]) -> None:
    """Variants that have left the batch take their files with them."""
    listed = [
        {"name": v.name, "folder": f"{VARIANTS}/{v.folder_name}", "done": v.name in done}
        for v in variants
    ]
    output.publish({"variants": listed})
    current = {variant.folder_name.casefold() for variant in variants}
    for folder in (output.folder / VARIANTS).iterdir():
        if folder.name.casefold() not in current and "variant" in (read_manifest(folder) or {}):
            with Output(folder, display.say) as stale:
                stale.withdraw()


def _raise_failures(outcomes: dict[str, T | Exception]) -> None:
    failed = {name: fault for name, fault in outcomes.items() if isinstance(fault, Exception)}
    for fault in failed.values():
        if isinstance(fault, SourceChanged):
            raise fault
    if failed:
        is_input = all(isinstance(fault, InputError) for fault in failed.values())
        raise (InputError if is_input else faults.RunFailed)(
            f"{len(failed)} of {len(outcomes)} variants failed, and are not compared. Any earlier "
            "output of theirs is as it was. Run the batch again to redo only these.\n"
            + "\n".join(f"- {name}: {faults.describe(fault)}" for name, fault in failed.items())
        )
