"""Starts a command's work, directly or as a Prefect flow.

Prefect takes seconds to load, so whatever can be refused or settled without it is, first.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from markcox.errors import InputError
from markcox.pipeline import progress
from markcox.pipeline.faults import until_sources_settle


@dataclass(frozen=True)
class RunOptions:
    direct: bool = False
    workers: int | None = None
    dask: str | None = None

    def __post_init__(self) -> None:
        if self.direct and self.dask:
            raise InputError("--dask sends tasks through Prefect. Leave out --direct.")


def quieten_prefect() -> None:
    """Call this before Prefect is imported. The server still gets Prefect's whole log."""
    if "PREFECT_LOGGING_LEVEL" not in os.environ:
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")


@contextmanager
def prefect_flows() -> Iterator[ModuleType]:
    """Yields `markcox.flows`, with a server to run them on."""
    quieten_prefect()
    with progress.step("Load Prefect"):
        from markcox import flows
        from markcox.flows.runtime.server import prefect_api
    with prefect_api():
        yield flows


def run_study(study: Path, out: Path, options: RunOptions) -> None:
    from markcox.pipeline.plan import find_inputs
    from markcox.study import load_study

    find_inputs(load_study(study))
    with progress.live():
        if options.direct:
            from markcox.pipeline import direct

            direct.run_study(study, out, options.workers)
        else:
            with prefect_flows() as flows:
                flows.run_study(study, out, options.workers, options.dask)
    progress.say(f"Open {out / 'report.html'}. All in {out} can be shared, except patient_level/.")


def refresh_study(study: Path, store: Path, accept: bool, options: RunOptions) -> None:
    from markcox.ingest.warehouse.extract import selections_of
    from markcox.pipeline import refresh
    from markcox.study import load_study

    @until_sources_settle
    def without_prefect() -> refresh.RefreshOutcome | None:
        with refresh.open_refresh(study, store, options.workers, accept) as (candidate, output):
            if (outcome := refresh.known_outcome(candidate)) or not options.direct:
                return outcome
            from markcox.pipeline import direct

            return direct.make_release(candidate, output)

    # Only a copy shows whether a database has changed, and the flow would make a second one.
    is_left_to_flow = not options.direct and selections_of(load_study(study))
    with progress.live():
        if not is_left_to_flow and (outcome := without_prefect()):
            refresh.announce(outcome)
        else:
            with prefect_flows() as flows:
                flows.refresh_study(study, store, options.workers, options.dask, accept)


def run_batch(files: list[Path], out: Path, options: RunOptions) -> None:
    from markcox.pipeline.variants import read_variants

    read_variants(files)
    with progress.live():
        if options.direct:
            from markcox.pipeline import direct

            direct.run_batch(files, out, options.workers)
        else:
            with prefect_flows() as flows:
                flows.run_batch(files, out, options.workers, options.dask)
