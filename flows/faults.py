"""Sorts exceptions into faults of the input, of the machine and of ours, and scrubs them.

DuckDB, Polars and Python itself quote values in their messages. So an exception leaves a task only
as a new one, with no cause or context, whose every word is known to be safe to log.
"""

import errno
import os
import re
import signal
import socket
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from markcox.errors import InputError
from markcox.storage.fingerprint import SourceChanged

T = TypeVar("T")

RETRY_DELAYS = (1.0, 5.0, 20.0)  # seconds
_SECONDS_TO_STOP = 15

# Faults that no short wait cures. On Windows, a file that is merely in use gives EACCES.
_LASTING = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.ENAMETOOLONG}
_LASTING |= {errno.EISDIR, errno.ENOTDIR, errno.EEXIST}
_LASTING |= set() if os.name == "nt" else {errno.EACCES, errno.EPERM}


class RunFailed(RuntimeError):
    """A failure that is not the input's, with a message that is safe to show."""


stop_signals: list[int] = []


def stop_on_signals() -> None:
    """SIGTERM then unwinds as Ctrl-C does, so servers stop and scratch files go."""

    def stop(number: int, frame: object) -> None:
        stop_signals.append(number)
        raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) is not signal.SIG_IGN:  # as it is for a background job
            signal.signal(number, stop)
    threading.Thread(target=_end_if_stuck, args=_signal_channel(), daemon=True).start()


def _signal_channel() -> tuple[socket.socket, socket.socket]:
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    return reader, writer


def _end_if_stuck(reader: socket.socket, writer: socket.socket) -> None:
    """Deep in a long query, no handler gets to run. Ending abruptly is as safe as a kill."""
    with reader, writer:
        while (number := reader.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
            pass
        time.sleep(_SECONDS_TO_STOP)
        os._exit(128 + number)


def heed_stop() -> None:
    """For where the handler's exception does not reach: other threads, and out of DuckDB."""
    if stop_signals:
        raise KeyboardInterrupt


def guarded(job: Callable[[], T]) -> T:
    try:
        return job()
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":  # Polars'
            raise
        fault = scrubbed(error)
    heed_stop()
    raise fault  # outside the handler, so that the original is not kept as its context


def scrubbed(error: BaseException) -> Exception:
    if isinstance(error, SourceChanged):
        return SourceChanged(error.filename)
    if isinstance(error, InputError):
        return InputError(str(error))
    if isinstance(error, RunFailed):
        return RunFailed(str(error))
    if os.environ.get("MARKCOX_DEBUG"):
        traceback.print_exception(error)  # to this process's stderr, never to Prefect
    if (code := _error_number(error)) is not None:
        return OSError(code, os.strerror(code), getattr(error, "filename", None))
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryException":
        return RunFailed("Out of memory. Use fewer --workers, or a machine with more memory.")
    if type(error).__name__ in ("BrokenProcessPool", "KilledWorker"):
        return RunFailed("A worker process died, which most often means that memory ran out.")
    if type(error).__module__.startswith(("httpx", "httpcore")):
        return RunFailed("Prefect's server stopped answering. Run again, or use --direct.")
    places = [
        f"  {'/'.join(Path(frame.filename).parts[-2:])}, line {frame.lineno}, in {frame.name}"
        for frame in traceback.extract_tb(error.__traceback__)[-6:]
    ]
    return RunFailed(
        f"Unexpected {type(error).__name__}. Its message is withheld, as it could quote patient "
        "data; set MARKCOX_DEBUG=1 to see it. It came from:\n" + "\n".join(places)
    )


def _error_number(error: BaseException) -> int | None:
    """The system's error number, which libraries often give only in words, or wrapped."""
    if isinstance(error, OSError) and error.errno in errno.errorcode:
        return error.errno
    text = str(error)
    if (found := re.search(r"\(os error (\d+)\)", text)) and os.name != "nt":
        return int(found[1])
    for code in _LASTING:
        if os.strerror(code) in text:
            return code
    is_io = isinstance(error, OSError) or type(error).__name__ == "IOException"
    return errno.EIO if is_io else None


def is_passing(error: BaseException) -> bool:
    """Whether the same task may well succeed in a moment. A changed source needs a new key."""
    return (
        isinstance(error, OSError)
        and not isinstance(error, SourceChanged)
        and error.errno not in _LASTING
    )


def retrying(
    job: Callable[[], T],
    say: Callable[[str], None],
    when: Callable[[BaseException], bool] = is_passing,
) -> T:
    for delay in RETRY_DELAYS:
        try:
            return guarded(job)
        except OSError as error:
            if not when(error):
                raise
            say(f"{_place(error)}{error.strerror}. Trying again in {delay:g} s.")
        time.sleep(delay)
    return guarded(job)


def until_sources_settle(attempt: Callable[[], T], say: Callable[[str], None]) -> T:
    """Starts `attempt` afresh if a source changed under it."""
    return retrying(attempt, say, lambda error: isinstance(error, SourceChanged))


def _place(error: OSError) -> str:
    return f"{error.filename}: " if error.filename else ""


def describe(error: Exception) -> str:
    """The message for a fault that has been scrubbed."""
    if isinstance(error, SourceChanged):
        return (
            f"{error.filename}: this kept changing while it was read. Run again when it is whole."
        )
    if isinstance(error, OSError):
        cure = "Free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Put it right"
        return f"{_place(error)}{error.strerror}. {cure}, and run again. Nothing was lost."
    return str(error)


def exit_status(error: Exception) -> int:
    return 2 if isinstance(error, InputError) else 1
