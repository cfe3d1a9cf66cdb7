"""A second Python process, which works for a command while the first does something else.

Tests, predictions and figures are many small steps, so threads spend much of their time waiting for
the interpreter. The helper writes no output, so one that outlives a killed run harms nothing.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pkgutil import resolve_name
from typing import Any, TypeVar

T = TypeVar("T")

# Its tables are small, so the libraries' own threads would cost more than they save.
_NO_THREADS = {"OPENBLAS_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}
_running: list[Callable[[Callable[[], Any]], Future[Any]]] = []


@contextmanager
def helper_process(warm_up: str) -> Iterator[None]:
    """Enter this early, so that the helper has called `warm_up`, "module:function", in time."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, warm_up],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # a traceback could quote patient data
        env=os.environ | _NO_THREADS | {"PYTHONPATH": os.pathsep.join(sys.path)},  # our markcox
    )

    def ask(work: Callable[[], T]) -> T:
        assert process.stdin and process.stdout
        process.stdin.write(pickle.dumps(work))
        process.stdin.flush()
        return pickle.load(process.stdout)

    queue = ThreadPoolExecutor(1)
    _running.append(lambda work: queue.submit(ask, work))
    try:
        yield
    finally:
        _running.clear()
        process.kill()
        queue.shutdown(cancel_futures=True)
        process.communicate()  # closes the pipes


def has_helper() -> bool:
    return bool(_running)


def hand_over(work: Callable[[], T]) -> Callable[[], T]:
    """Returns a function that waits for the result.

    If there is no helper, or it fails in any way, that function does the work itself. So an error
    is raised in this process, where it is scrubbed like any other.
    """
    if not _running:
        return work
    answer = _running[0](work)

    def result() -> T:
        return work() if answer.exception() else answer.result()

    return result


def tune_memory() -> None:
    """For a process that is markcox's own, and not for a program that imports it."""
    gc.set_threshold(700_000)  # imports make many objects, and little garbage
    # Once glibc has freed a block this large, it keeps freed memory for the next arrays, and does
    # not hand it back to the system after each one.
    bytes(31 * 2**20)


def _serve(warm_up: str) -> None:
    with os.fdopen(os.dup(1), "wb") as to_parent, suppress(EOFError):  # the parent has gone
        os.dup2(2, 1)  # nothing else may reach the parent's pipe
        resolve_name(warm_up)()
        while True:
            to_parent.write(pickle.dumps(pickle.load(sys.stdin.buffer)()))
            to_parent.flush()


if __name__ == "__main__":
    tune_memory()
    _serve(sys.argv[1])
