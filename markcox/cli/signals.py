"""Makes Ctrl-C and SIGTERM stop a command cleanly, and within a bounded time."""

import os
import signal
import socket
import threading
import time

from markcox.pipeline.faults import stop_signals

_SECONDS_TO_STOP = 15


def stop_on_signals() -> None:
    """SIGTERM then unwinds as Ctrl-C does, so that servers stop and scratch files are removed.

    Inside a flow, Prefect's own handler takes SIGTERM first, and passes it on to this one.
    """

    def stop(number: int, frame: object) -> None:
        stop_signals.append(number)
        raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) is not signal.SIG_IGN:  # as it is for a background job
            signal.signal(number, stop)
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=_end_if_stuck, args=(reader, writer), daemon=True).start()


def _end_if_stuck(reader: socket.socket, writer: socket.socket) -> None:
    """Deep in a long query, no handler gets to run. Ending abruptly is as safe as a kill."""
    with reader, writer:
        while (number := reader.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
            pass
        time.sleep(_SECONDS_TO_STOP)
        os._exit(128 + number)
