"""The flow that deployments run. Its import path and parameters are stored on users' servers."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path

from prefect import State, flow

from markcox.flows import display
from markcox.flows.execution import Executor, Placement
from markcox.flows.prefect_executor import KEEP_NOTHING, PrefectExecutor, final_state
from markcox.flows.refresh import refresh_store
from markcox.flows.server import silence_telemetry

silence_telemetry()  # a work pool's process does not come through our command line


def _run_name() -> str:
    return f"Refresh at {datetime.now().astimezone():%Y-%m-%d %H:%M %Z}"


@flow(name="markcox-refresh", flow_run_name=_run_name, retries=0, **KEEP_NOTHING)
def refresh(study: str, store: str, workers: int | None = None, dask: str | None = None) -> State:
    """Adds a release to the store, if anything changed. Give both paths in full."""
    placement = Placement(workers=workers, dask=dask)

    def launch(body: Callable[[Executor], None], shared: Path) -> None:
        with PrefectExecutor(placement.sharing(shared)) as executor:
            body(executor)

    display.say(_run_name(), "bold")
    say = PrefectExecutor(placement).say
    state = final_state(partial(refresh_store, Path(study), Path(store), launch, say))
    if state.message:
        display.show_fault(state.message)
    return state
