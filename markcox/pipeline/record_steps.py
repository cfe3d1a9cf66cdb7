"""The steps from a study's sources to its gap table, each under the key that it is cached by.

They need neither the model nor the report, so this module does not wait for those to be imported.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from markcox import gaps
from markcox.cohort import stage as cohort_stage
from markcox.helper import has_helper, side_by_side
from markcox.ingest import stage as ingest_stage
from markcox.model.threads import at_most
from markcox.storage.cache import Entry, Filler, build_entry, cache_key, looking_up
from markcox.storage.files import emptied, make_private
from markcox.study import Study

from . import progress
from .plan import Plan

# The result of each stage of the records so far: the sources, the cohort, and the gap table.
Records = tuple[Entry, ...]


def cached(plan: Plan, title: str, key: str, fill: Filler) -> Entry:
    """The entry under `key`. If there is none, `fill` writes it into an empty folder."""
    with progress.labelled(plan.details.get("variant")), looking_up(plan.cache, key) as entry:
        if entry:
            progress.say(f"{title}: unchanged", "dim")
            return entry
        with progress.step(title), at_most(plan.workers):
            return build_entry(plan.cache / key, fill)


def ingest_records(plan: Plan, keep_db: Path | None = None) -> Records:
    run = partial(ingest_stage.ingest, keep_db=keep_db)
    return _record_stage(plan, "ingest", "Load the records", run, ())


def select_cohort(plan: Plan, records: Records, keep_db: Path | None = None) -> Records:
    run = partial(cohort_stage.select_cohort, keep_db=keep_db)
    return _record_stage(plan, "cohort", "Select the cohort", run, records)


def select_cohort_beside(meanwhile: Callable[[], object], plan: Plan, records: Records) -> Records:
    """Leaves a small study's cohort to the helper, if there is one, and then calls `meanwhile`.

    A large one stays here. It fills the cores, and a refusal would be worked out twice.
    """
    if not (has_helper() and plan.has_small_inputs):
        return select_cohort(plan, records)

    def run(study: Study, ingested: Path, into: Path) -> None:
        side_by_side(partial(_select_afresh, study, ingested, into), meanwhile)

    return _record_stage(plan, "cohort", "Select the cohort", run, records)


def _select_afresh(study: Study, ingested: Path, into: Path) -> None:
    cohort_stage.select_cohort(study, ingested, make_private(emptied(into)))


def build_gap_table(plan: Plan, cohort: Records) -> Records:
    return _record_stage(plan, "gaps", "Build the gap table", gaps.build_gap_table, cohort)


def _record_stage(
    plan: Plan, stage: str, title: str, run: Callable[..., None], before: Records
) -> Records:
    def fill(into: Path) -> None:
        with plan.reading(stage):
            run(plan.study_for_records(), *(entry.folder for entry in before[-1:]), into)

    key = cache_key(stage, plan.depends_on(stage), [entry.digests for entry in before[-1:]])
    return (*before, cached(plan, title, key, fill))
