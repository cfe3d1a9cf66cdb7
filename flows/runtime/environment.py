"""The process's environment belongs to the program that imports markcox."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager


@contextmanager
def temporary_environment(changes: Mapping[str, str] | None = None) -> Iterator[None]:
    """Undoes `changes` afterwards, and also what a library such as Polars sets as it loads."""
    before = dict(os.environ)
    os.environ.update(changes or {})
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
