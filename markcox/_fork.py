"""Notices a forked process in which Polars would hang.

A fork copies Polars' pool of threads without the threads, so the child waits for them for ever.
That happens only if the parent had already put the pool to work.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

_pool_has_run = False
_is_stranded = False


def _look_for_pool() -> None:
    """Linux names a process's threads, so there we also see the caller's own use of Polars."""
    global _pool_has_run
    for name in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):  # the thread has ended since
            _pool_has_run |= re.match(rb"polars-\d", name.read_bytes()) is not None


def _in_child() -> None:
    global _is_stranded
    _is_stranded = _pool_has_run


def before_using_polars() -> None:
    global _pool_has_run
    if _is_stranded:
        raise RuntimeError(
            "This process was forked after its parent had used Polars, so it would hang. Start "
            'workers with spawn, as in multiprocessing.get_context("spawn").Pool().'
        )
    _pool_has_run = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_look_for_pool, after_in_child=_in_child)
