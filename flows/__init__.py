"""markcox as Prefect flows. Call them, deploy them, or use them as subflows of your own."""

from typing import TYPE_CHECKING, Any

from markcox._lazy import lazy_exports
from markcox.flows.runtime.environment import temporary_environment
from markcox.flows.runtime.internals import import_prefect_without_telemetry

import_prefect_without_telemetry()

if TYPE_CHECKING:
    from markcox.flows.batch import run_batch
    from markcox.flows.refresh import refresh_study
    from markcox.flows.run import run_study
    from markcox.flows.simulation import run_simulation
    from markcox.pipeline.refresh import ReleaseHeld

__all__ = ["ReleaseHeld", "refresh_study", "run_batch", "run_simulation", "run_study"]

_load = lazy_exports(
    __name__,
    {
        "ReleaseHeld": "markcox.pipeline.refresh",
        "refresh_study": ".refresh",
        "run_batch": ".batch",
        "run_simulation": ".simulation",
        "run_study": ".run",
    },
)


def __getattr__(name: str) -> Any:
    with temporary_environment():
        globals()[name] = _load(name)
    return globals()[name]
