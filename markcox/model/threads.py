"""One fit a core. BLAS threads would fight the fits for cores, and change the last digits."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Bytes of working arrays in one task. Below the first, threads mostly wait for the interpreter;
# the second bounds what all threads hold at once.
_WORTH_A_THREAD = 1_000_000
_MEMORY_FOR_THREADS = 1_500_000_000

_lock = threading.Lock()
_holders = 0
_limit = ExitStack()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so the first to enter sets it and the last to leave lifts it."""
    global _holders
    with _lock:
        if _holders == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()


def tasks_at_once(working_bytes: int) -> int:
    """One a core, unless they would hold too much memory."""
    # The affinity knows a job scheduler's allowance.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, _MEMORY_FOR_THREADS // max(working_bytes, 1)))


def map_on_cores(
    work: Callable[[Item], Result], items: Sequence[Item], working_bytes: int
) -> list[Result]:
    threads = min(tasks_at_once(working_bytes), len(items))
    with single_threaded_blas():
        if threads <= 1 or working_bytes < _WORTH_A_THREAD:
            return [work(item) for item in items]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(work, items))
