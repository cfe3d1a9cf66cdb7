"""Starts the process that may become our own Prefect server.

Importing the server takes seconds. So a command starts this first, before it has loaded Prefect
itself and knows whether it needs a server. The child only imports, until it is told its settings.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

# For the processes that markcox starts, and for those of a Dask cluster.
NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
}


@dataclass
class ServerChild:
    process: subprocess.Popen[bytes]
    log: IO[bytes]
    is_serving: bool = False  # once it is, it may be migrating its database, and is not killed


@contextmanager
def server_child() -> Iterator[ServerChild]:
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            [sys.executable, "-P", "-m", "markcox.flows.runtime.server_process"],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=os.environ | NO_TELEMETRY,
            # Ctrl-C reaches us alone, so the server lives to record the run's end.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        ) as process,
    ):
        child = ServerChild(process, log)
        try:
            yield child
        finally:
            if not child.is_serving:
                process.kill()
