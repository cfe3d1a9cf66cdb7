"""A second Python process, which works for a command while the first does something else.

Imports, queries, tests and figures are many small steps, so threads spend much of their time
waiting for the interpreter. The helper writes no output, and ends as soon as its command does.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pkgutil import resolve_name
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

# Its tables are small, so the libraries' own threads would cost more than they save.
_NO_THREADS = {"OPENBLAS_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}


class _Helper:
    def __init__(self, warm_up: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, warm_up],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # a traceback could quote patient data
            env=os.environ | _NO_THREADS | {"PYTHONPATH": os.pathsep.join(sys.path)},  # our markcox
        )
        self.queue = ThreadPoolExecutor(1)

    def ask(self, work: Callable[[], T]) -> T:
        assert self._process.stdin and self._process.stdout
        self._process.stdin.write(pickle.dumps(work))
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def stop(self) -> None:
        self._process.kill()
        self.queue.shutdown(cancel_futures=True)
        self._process.communicate()  # closes the pipes


_running: list[_Helper] = []


@contextmanager
def helper_process(warm_up: str) -> Iterator[None]:
    """Enter this early, so that the helper has called `warm_up`, "module:function", in time."""
    _running.append(_Helper(warm_up))
    try:
        yield
    finally:
        _stop_helper()


def _stop_helper() -> None:
    while _running:
        _running.pop().stop()


def has_helper() -> bool:
    return bool(_running)


def hand_over(work: Callable[[], T], may_take_back: bool = False) -> Callable[[], T]:
    """Returns a function that waits for the result.

    If there is no helper, or it fails in any way, that function does the work itself. So an error
    is raised in this process, where it is scrubbed like any other. With `may_take_back`, it also
    does so if the helper has not begun the work.
    """
    if not _running:
        return work
    answer = _running[0].queue.submit(_running[0].ask, work)

    def result() -> T:
        is_ours = (may_take_back and answer.cancel()) or answer.exception()
        return work() if is_ours else answer.result()

    return result


def side_by_side(work: Callable[[], object], meanwhile: Callable[[], object]) -> None:
    """For `work` that writes files. However this ends, the helper has then stopped writing."""
    try:
        finish = hand_over(work)
        meanwhile()
        finish()
    except BaseException:
        _stop_helper()
        raise


def tune_memory() -> None:
    """For a process that is markcox's own, and not for a program that imports it."""
    gc.set_threshold(700_000)  # imports make many objects, and little garbage
    # Once glibc has freed a block this large, it keeps freed memory for the next arrays, and does
    # not hand it back to the system after each one.
    bytes(31 * 2**20)


def _serve(warm_up: str) -> None:
    to_parent = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # nothing else may reach the parent's pipe
    resolve_name(warm_up)()
    jobs: SimpleQueue[Callable[[], Any]] = SimpleQueue()
    threading.Thread(target=_receive, args=(jobs,)).start()
    while True:
        to_parent.write(pickle.dumps(jobs.get()()))
        to_parent.flush()


def _receive(jobs: SimpleQueue[Callable[[], Any]]) -> None:
    """The pipe closes when the command ends, even if it is killed in the middle of a job."""
    with _ending():
        while True:
            jobs.put(pickle.load(sys.stdin.buffer))


@contextmanager
def _ending() -> Iterator[None]:
    """Ends the process, without waiting for its other thread."""
    with suppress(BaseException):
        yield
    os._exit(1)


if __name__ == "__main__":
    tune_memory()
    with _ending():
        _serve(sys.argv[1])
