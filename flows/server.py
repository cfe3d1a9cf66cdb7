"""Finds the user's Prefect server, or starts one on loopback and stops it again."""

import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO

from markcox.errors import InputError

from . import display
from .faults import RunFailed

LOOPBACK = "127.0.0.1"
USUAL_PORT = 4200
_STOP_SECONDS = 20


def silence_telemetry() -> None:
    """For this process and its children. Prefect reads these as it is imported."""
    os.environ["DO_NOT_TRACK"] = "1"
    os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"] = "false"
    os.environ["PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY"] = "false"


def quieten_prefect() -> None:
    """Call before Prefect is imported."""
    silence_telemetry()
    if "PREFECT_LOGGING_LEVEL" not in os.environ:
        # We word progress and faults ourselves. The server still gets Prefect's whole log.
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")


@contextmanager
def prefect_api(*, scheduling: bool = False, port: int | None = None) -> Iterator[None]:
    """Inside this, Prefect has a server. No profile or settings file is written to."""
    quieten_prefect()
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    if settings.api.url:
        _require_answer(settings.api.url)
        yield
        return
    ephemeral = settings.server.ephemeral
    if not scheduling and "enabled" in ephemeral.model_fields_set and not ephemeral.enabled:
        raise InputError(
            "Your Prefect settings forbid a temporary server, and name no other. Set "
            "PREFECT_API_URL, or use --direct."
        )
    with _own_server(scheduling, port) as url, _pointed_at(url):
        yield


def _require_answer(url: str) -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if client.api_healthcheck() is None:
            return
    raise RunFailed(
        f"The Prefect server at {url} does not answer, or refuses your credentials. Start it, "
        "correct PREFECT_API_URL, or use --direct."
    )


@contextmanager
def _own_server(scheduling: bool, port: int | None) -> Iterator[str]:
    """Prefect's own launcher gives up after 20 s, prints as it stops, and outlives a kill."""
    kind = "scheduling" if scheduling else "temporary"
    port = _free_port(port, USUAL_PORT if scheduling else 0)
    address = f"http://{LOOPBACK}:{port}"
    # Otherwise any page open in a browser on this machine could call the API.
    environment = {"PREFECT_SERVER_CORS_ALLOWED_ORIGINS": address, **os.environ}
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            [sys.executable, "-P", "-m", "markcox.flows.server_process", kind, str(port)],
            env=environment | {"PREFECT_UI_API_URL": f"{address}/api"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,  # Ctrl-C reaches us alone, so the run's end is recorded
        ) as server,
    ):
        assert server.stdin and server.stdout
        try:
            with display.live(), display.step(f"Start a {kind} Prefect server"):
                if not server.stdout.readline():
                    raise _did_not_start(log)
            yield f"{address}/api"
        finally:
            server.stdin.close()  # its sign to stop
            with suppress(subprocess.TimeoutExpired):
                server.wait(_STOP_SECONDS)
            server.kill()


def _free_port(given: int | None, preferred: int) -> int:
    for port in [given] if given else [preferred, 0]:
        with suppress(OSError), socket.create_server((LOOPBACK, port)) as probe:
            return int(probe.getsockname()[1])
    raise InputError(f"--port: {given} is in use or reserved. Choose another.")


def _did_not_start(log: IO[bytes]) -> RunFailed:
    log.seek(0)
    last_lines = log.read().decode(errors="replace").strip().splitlines()[-4:]
    return RunFailed(
        "Prefect's server did not start. Use --direct, or set PREFECT_HOME to a new folder if its "
        "database is damaged or from another version. It said:\n" + "\n".join(last_lines)
    )


@contextmanager
def _pointed_at(url: str) -> Iterator[None]:
    from prefect.context import refresh_global_settings_context
    from prefect.settings import get_current_settings

    # A hospital's proxy must not be asked for loopback.
    bypassed = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    bypass = bypassed if bypassed == "*" else ",".join(filter(None, [bypassed, LOOPBACK]))
    changes = {"PREFECT_API_URL": url, "PREFECT_UI_URL": url.removesuffix("/api")}
    changes |= {"NO_PROXY": bypass, "no_proxy": bypass}
    if password := get_current_settings().server.api.auth_string:
        changes["PREFECT_API_AUTH_STRING"] = password.get_secret_value()
    try:
        with _environment(changes):
            refresh_global_settings_context()
            try:
                yield
            finally:
                _deliver_records()
    finally:
        refresh_global_settings_context()


@contextmanager
def _environment(changes: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes:
            os.environ.pop(name, None)
        os.environ.update(before)


def _deliver_records() -> None:
    """Logs and task states travel in the background, and must arrive before the server stops."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        worker.drain_all(timeout=_STOP_SECONDS)
