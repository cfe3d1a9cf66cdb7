"""Runs refreshes on a schedule, until it is stopped."""

import asyncio
import signal
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from tzlocal import get_localzone_name

from markcox.errors import InputError, did_you_mean
from markcox.flows.runtime import internals
from markcox.flows.runtime.server import prefect_api
from markcox.pipeline import progress
from markcox.releases.store import Store
from markcox.storage.fingerprint import digest
from markcox.study import load_study


def serve_store(
    path: Path,
    store: Path,
    cron: str,
    timezone: str | None,
    port: int | None,
    workers: int | None,
    dask: str | None,
) -> None:
    load_study(path)  # its sources need not have arrived yet
    zone = timezone or get_localzone_name() or "UTC"
    if zone not in (zones := available_timezones()):
        raise InputError(
            f"--timezone: '{zone}' is not a time zone such as America/Detroit or UTC."
            + did_you_mean(zone, zones)
        )
    _next_run(cron, zone)
    with Store(store).writing(progress.say):
        pass  # so that a folder that cannot be a store is refused now, and not at the first run
    parameters = {
        "study": str(path.absolute()),
        "store": str(store.absolute()),
        "workers": workers,
        "dask": dask,
    }
    with prefect_api(scheduling=True, port=port):
        _serve(_deployment_name(store), parameters, cron, zone)
    progress.say("Stopped.")


def _next_run(cron: str, zone: str) -> datetime:
    try:
        return internals.next_run(cron, zone).astimezone(ZoneInfo(zone))
    except (ValueError, IndexError):
        raise InputError(
            f"--cron: '{cron}' is not a schedule that ever fires. Write minute, hour, day, month "
            'and weekday, in quotes: "30 2 * * 1" is 02:30 every Monday.'
        ) from None


def _deployment_name(store: Path) -> str:
    """One deployment per store, even where two stores' folders have the same name."""
    name = "".join(letter if letter.isalnum() else "-" for letter in store.absolute().name)
    return f"{name}-{digest(store.resolve())[:6]}"


def _serve(name: str, parameters: dict[str, Any], cron: str, zone: str) -> None:
    from prefect.runner import Runner
    from prefect.schedules import Cron
    from prefect.settings import get_current_settings
    from prefect.types.entrypoint import EntrypointType

    from markcox.flows.scheduled import refresh

    runner = Runner(name=name, limit=1)
    runner.add_flow(
        refresh,
        name=name,
        schedule=Cron(cron, timezone=zone),
        parameters=parameters,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    progress.say(f"Prefect's UI is at {get_current_settings().ui_url}")
    progress.say(
        f"Serving markcox-refresh/{name}. The next refresh is at "
        f"{_next_run(cron, zone):%Y-%m-%d %H:%M} ({zone}). Ctrl-C stops it."
    )
    internals.pause_on_ctrl_c(runner)
    signal.set_wakeup_fd(-1)  # the runner has its own time limit for a refresh to stop
    asyncio.run(runner.start())
