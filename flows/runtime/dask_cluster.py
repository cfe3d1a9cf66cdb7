"""Connects to the user's Dask scheduler, and checks its workers before any task is sent."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prefect import get_client
from prefect.context import SettingsContext
from prefect.settings import Profile, get_current_settings

from markcox.errors import InputError
from markcox.pipeline.faults import RunFailed
from markcox.pipeline.server_child import NO_TELEMETRY
from markcox.storage.fingerprint import code_version

if TYPE_CHECKING:
    from distributed import Client
    from prefect.task_runners import TaskRunner

_WAIT_SECONDS = 60


@contextmanager
def connect(address: str, shared: Path) -> Iterator[tuple["TaskRunner[Any]", int]]:
    """Yields the task runner, and how many threads its workers have in all."""
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise InputError("--dask needs markcox's dask extra: pip install '.[dask]'.") from None

    with DaskTaskRunner(address=address) as runner:
        try:
            client = runner.client
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        except ValueError:
            raise InputError("--dask: write the address as tcp://HOST:PORT.") from None
        except OSError:
            raise RunFailed(
                f"No Dask scheduler with a worker answers at {address}. Start them, or "
                "correct the address."
            ) from None
        _check_workers(client, shared)
        yield runner, sum(client.nthreads().values())


def _check_workers(client: "Client", shared: Path) -> None:
    # A new file tells shared storage from a local folder of the same name.
    with tempfile.NamedTemporaryFile(prefix=".probe", dir=shared) as probe:
        try:
            client.run_on_scheduler(silence_telemetry)  # it imports Prefect to read our tasks
            client.run(silence_telemetry)
            found = client.run(
                worker_fault, code_version(), Path(probe.name), get_current_settings()
            )
        except ImportError:
            raise RunFailed(
                "Install markcox[dask] on the Dask scheduler and every worker."
            ) from None
    for worker, fault in found.items():
        if fault:
            raise RunFailed(f"The Dask worker {worker} {fault}")


def silence_telemetry() -> None:
    os.environ.update(NO_TELEMETRY)


def worker_fault(code: str, probe: Path, settings: Any) -> str | None:
    """Runs on each worker."""
    if code_version() != code:
        return "has other versions of markcox or its libraries. Install the same, and restart it."
    if not probe.exists():
        return f"cannot see {probe.parent}. Put that on shared storage, at the same path."
    with (
        SettingsContext(profile=Profile(name="markcox"), settings=settings),
        get_client(sync_client=True) as client,
    ):
        if client.api_healthcheck() is not None:
            return "cannot reach Prefect's server. Set PREFECT_API_URL to one that it can reach."
    return None
