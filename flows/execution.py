"""Runs tasks, so that the order of stages is written once, whether or not Prefect is used.

A task is a module-level function with small arguments and a small result: paths and keys, never
frames. It can then run in a thread, in a process or on a Dask worker, and Prefect sees no data.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from markcox.errors import InputError
from markcox.flows import display, faults

T = TypeVar("T")
Job = Callable[[], Any]

_subflow_name: ContextVar[str | None] = ContextVar("subflow_name", default=None)


@dataclass(frozen=True)
class Placement:
    """Where tasks run."""

    direct: bool = False
    workers: int | None = None
    dask: str | None = None
    processes: bool = False  # for mapped tasks that hold the GIL; threads otherwise
    shared: tuple[Path, ...] = ()  # folders that Dask's workers must see

    def __post_init__(self) -> None:
        if self.direct and self.dask:
            raise InputError("--dask sends tasks through Prefect. Leave out --direct.")

    def sharing(self, *folders: Path) -> Self:
        return replace(self, shared=(*self.shared, *folders))


def execute(flow: str, run_name: str, body: Callable[["Executor"], T], placement: Placement) -> T:
    """Calls `body` as the Prefect flow markcox-`flow`, or directly."""
    with display.live():
        if placement.direct:
            with Executor(placement) as executor:
                return faults.guarded(partial(body, executor))
        from markcox.flows.server import prefect_api

        with prefect_api():
            from markcox.flows.prefect_executor import PrefectExecutor

            with PrefectExecutor(placement) as executor:
                return executor.flow(flow, run_name, partial(body, executor))


class Executor:
    """Runs tasks without Prefect. The Prefect executor overrides only how a job is started."""

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self.subflows_at_once = 1  # here, one subflow's stages already use every core
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def call(self, name: str, function: Callable[..., T], *arguments: Any) -> T:
        """One task."""
        faults.heed_stop()
        with display.step(_within_subflow(name)):
            return self._run_one(name, partial(faults.guarded, partial(function, *arguments)))

    def map(
        self,
        title: str,
        function: Callable[..., T],
        items: Mapping[str, Any],
        *shared: Any,
        bytes_each: int = 1,
    ) -> dict[str, T]:
        """One task, `function(item, *shared)`, for each named item. Stops at the first failure.

        `bytes_each` is a task's working memory, where that should bound how many run at once.
        """
        faults.heed_stop()
        if not items:
            return {}
        from markcox.model.threads import single_threaded_blas, tasks_at_once

        workers = min(self.placement.workers or tasks_at_once(bytes_each), len(items))
        results = {}
        with (
            display.step(_within_subflow(title), len(items)) as advance,
            single_threaded_blas(),
            self._dispatcher(workers) as dispatch,
        ):
            jobs = {
                name: dispatch(partial(faults.guarded, partial(function, item, *shared)))
                for name, item in items.items()
            }
            for name, result in self._run_many(title, jobs, workers):
                results[name] = result
                advance()
        return {name: results[name] for name in items}

    def subflows(
        self, flow: str, bodies: Mapping[str, Callable[[], T]]
    ) -> dict[str, T | Exception]:
        """Each body's result, or its fault: one failure does not stop the rest."""

        def attempt(name: str) -> T | Exception:
            _subflow_name.set(name)
            try:
                return self.flow(flow, name, bodies[name])
            except Exception as error:
                fault = faults.scrubbed(error)
                self.say(f"Failed. {faults.describe(fault)}")
                return fault

        if self.subflows_at_once == 1:
            return {name: copy_context().run(attempt, name) for name in bodies}
        pool = ThreadPoolExecutor(self.subflows_at_once)
        try:
            futures = {name: pool.submit(copy_context().run, attempt, name) for name in bodies}
            return {name: future.result() for name, future in futures.items()}
        finally:
            pool.shutdown(cancel_futures=True)  # those under way end with their current task

    def flow(self, flow: str, run_name: str, body: Callable[[], T]) -> T:
        return faults.guarded(body)

    def say(self, text: str, style: str | None = None) -> None:
        """A line for the terminal, and for Prefect's log."""
        display.say(_within_subflow(text), style)

    def artifact(self, key: str, markdown: str) -> None:
        """Shows `markdown` in Prefect's UI. Its small counts must be suppressed already."""

    def _run_one(self, name: str, job: Callable[[], T]) -> T:
        return faults.retrying(job, lambda text: self.say(f"{name}: {text}"))

    def _run_many(
        self, title: str, jobs: dict[str, Job], workers: int
    ) -> Iterator[tuple[str, Any]]:
        pool = ThreadPoolExecutor(workers)
        try:
            names = {pool.submit(self._run_one, name, job): name for name, job in jobs.items()}
            for future in as_completed(names):
                yield names[future], future.result()
        finally:
            pool.shutdown(cancel_futures=True)

    @contextmanager
    def _dispatcher(self, workers: int) -> Iterator[Callable[[Job], Job]]:
        """Yields what makes a job run in a worker process, where those are wanted.

        A task's thread only waits for its process, so workers never pay to import Prefect.
        """
        if not self.placement.processes or self.placement.dask or workers == 1:
            yield lambda job: job
            return
        spawn = multiprocessing.get_context("spawn")  # forking would copy held locks
        with ProcessPoolExecutor(workers, spawn, initializer=_start_worker) as pool:
            yield lambda job: lambda: pool.submit(job).result()


def _within_subflow(text: str) -> str:
    name = _subflow_name.get()
    return text if name is None else f"[{name}] {text}"


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Both, since a limit reaches only the libraries that are loaded, and NumPy and SciPy each
    # bring a BLAS.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
