"""A second Python process, which works out one thing for a command while the first does another.

Tests and predictions are many small steps, so threads spend much of their time waiting for the
interpreter. The helper writes no file, so one that outlives a killed run harms nothing.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TypeVar

T = TypeVar("T")

# Its tables are small, so the libraries' own threads would cost more than they save.
_NO_THREADS = {"OPENBLAS_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}
_idle: list[subprocess.Popen[bytes]] = []


@contextmanager
def helper_process(module: str) -> Iterator[None]:
    """Enter this early, so that the helper has imported `module` by the time that it is needed."""
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, module],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # a traceback could quote patient data
        env=os.environ | _NO_THREADS | {"PYTHONPATH": os.pathsep.join(sys.path)},  # our markcox
    ) as process:
        _idle.append(process)
        try:
            yield
        finally:
            _idle.clear()
            process.kill()


def hand_over(work: Callable[[], T]) -> Callable[[], T] | None:
    """Returns a function that waits for the result, or None if there is no idle helper.

    If the helper fails in any way, that function does the work itself. So an error is raised in
    this process, where it is scrubbed like any other.
    """
    if not _idle:
        return None
    process = _idle.pop()
    orders, answers = process.stdin, process.stdout
    assert orders and answers
    with suppress(OSError), orders:  # it has died
        pickle.dump(work, orders)

    def result() -> T:
        answer = answers.read()
        return pickle.loads(answer) if process.wait() == 0 and answer else work()

    return result


def tune_memory() -> None:
    """For a process that is markcox's own, and not for a program that imports it."""
    gc.set_threshold(700_000)  # imports make many objects, and little garbage
    # Once glibc has freed a block this large, it keeps freed memory for the next arrays, and does
    # not hand it back to the system after each one.
    bytes(31 * 2**20)


if __name__ == "__main__":
    tune_memory()
    import_module(sys.argv[1])
    with os.fdopen(os.dup(1), "wb") as to_parent:
        os.dup2(2, 1)  # nothing else may reach the parent's pipe
        pickle.dump(pickle.load(sys.stdin.buffer)(), to_parent)
    os._exit(0)  # the parent is waiting, and there is nothing to tidy up
