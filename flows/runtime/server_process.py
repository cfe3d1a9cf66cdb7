"""Prefect's server, as the child process that pipeline/server_child.py starts.

It reads its settings from one line of its standard input, prints one line when it is ready, and
stops when its standard input closes. The system closes that when the parent ends, so no server is
left behind even by SIGKILL.
"""

import gc
import json
import os
import socket
import sys
import threading

import uvicorn
from prefect.settings import get_current_settings

from markcox.flows.runtime import internals
from markcox.flows.runtime.server import LOOPBACK
from markcox.storage.files import locked


class _Server(uvicorn.Server):
    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        # Two servers must not migrate one database at once.
        with locked(get_current_settings().home / "markcox-start.lock"):
            await super().startup(sockets)
        if self.started:
            os.write(_to_parent, b"ready\n")

    def stop_with_parent(self) -> None:
        os.read(sys.stdin.fileno(), 1)
        self.should_exit = True


if __name__ == "__main__":
    gc.disable()  # importing makes a million objects, and none is garbage
    _to_parent = os.dup(1)
    os.dup2(2, 1)  # nothing else may reach the parent's pipe
    internals.import_server()
    orders = json.loads(sys.stdin.readline())
    os.environ.update(orders["environment"])
    internals.reread_settings()
    gc.freeze()
    app = internals.server_app(orders["is_temporary"])
    gc.enable()
    server = _Server(
        uvicorn.Config(
            app, LOOPBACK, orders["port"], log_level="error", timeout_graceful_shutdown=3
        )
    )
    threading.Thread(target=server.stop_with_parent, daemon=True).start()
    server.run()
    gc.freeze()  # or Python would spend most of a second on tidying up
