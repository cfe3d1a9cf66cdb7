"""Finds the user's Prefect server, or starts one on loopback and stops it again."""

import os
import re
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO

import httpx
from prefect import get_client
from prefect.settings import Settings, get_current_settings

from markcox.errors import InputError
from markcox.flows.runtime import internals
from markcox.flows.runtime.environment import NO_TELEMETRY, temporary_environment
from markcox.pipeline import progress
from markcox.pipeline.faults import RunFailed, describe_refusal

LOOPBACK = "127.0.0.1"
USUAL_PORT = 4200
_STOP_SECONDS = 20


@contextmanager
def prefect_api(*, scheduling: bool = False, port: int | None = None) -> Iterator[None]:
    """Inside this, Prefect has a server. No profile or settings file is written to."""
    settings = get_current_settings()
    if settings.api.url:
        _require_answer(settings.api.url)
        with _environment(NO_TELEMETRY):
            yield
        return
    ephemeral = settings.server.ephemeral
    if not scheduling and "enabled" in ephemeral.model_fields_set and not ephemeral.enabled:
        raise InputError(
            "Your Prefect settings forbid a temporary server, and name no other. Set "
            "PREFECT_API_URL, or use --direct."
        )
    port = _free_port(port, USUAL_PORT if scheduling else 0)
    with _environment(NO_TELEMETRY | _settings_for(settings, port)), _own_server(scheduling, port):
        yield


def _require_answer(url: str) -> None:
    try:
        with get_client(sync_client=True) as client:
            client.hello()  # unlike the health check, this needs the password
    except httpx.HTTPStatusError as error:
        raise RunFailed(describe_refusal(error.response.status_code)) from None
    except (httpx.HTTPError, RuntimeError):
        shown = re.sub("//[^/]*@", "//", url)  # without any password
        raise RunFailed(
            f"The Prefect server at {shown} does not answer. Start it, correct PREFECT_API_URL, "
            "or use --direct."
        ) from None


@contextmanager
def _own_server(scheduling: bool, port: int) -> Iterator[None]:
    kind = "scheduling" if scheduling else "temporary"
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            [sys.executable, "-P", "-m", "markcox.flows.runtime.server_process", kind, str(port)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            # Ctrl-C reaches us alone, so the server lives to record the run's end.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        ) as server,
    ):
        assert server.stdin and server.stdout
        # If this is interrupted, the server is waited for: it may be migrating its database.
        with progress.live(), progress.step(f"Start a {kind} Prefect server"):
            if not server.stdout.readline():
                raise _did_not_start(log)
        try:
            yield
        finally:
            internals.deliver_records(_STOP_SECONDS)
            server.stdin.close()  # which tells it to stop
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


def _settings_for(settings: Settings, port: int) -> dict[str, str]:
    """For our server and its clients, on top of the user's own."""
    api, address = settings.server.api, f"http://{LOOPBACK}:{port}"
    url = address + (api.base_path or "/api")
    changes = {"PREFECT_API_URL": url, "PREFECT_UI_API_URL": url, "PREFECT_UI_URL": address}
    if api.auth_string:
        changes["PREFECT_API_AUTH_STRING"] = api.auth_string.get_secret_value()
    if "cors_allowed_origins" not in api.model_fields_set:
        # Otherwise any page open in a browser on this machine could call the API.
        changes["PREFECT_SERVER_CORS_ALLOWED_ORIGINS"] = address
    # A hospital's proxy must not be asked for loopback.
    bypassed = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    bypass = "*" if bypassed == "*" else ",".join(filter(None, [bypassed, LOOPBACK]))
    return changes | {"NO_PROXY": bypass, "no_proxy": bypass}


@contextmanager
def _environment(changes: Mapping[str, str]) -> Iterator[None]:
    """By environment, since threads and child processes must see the settings too."""
    try:
        with temporary_environment(changes):
            internals.reread_settings()
            yield
    finally:
        internals.reread_settings()
