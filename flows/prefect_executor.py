"""Runs jobs as Prefect tasks and flows, in threads or on Dask."""

import re
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, Self, TypeVar

from prefect import Flow, State, Task, get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.futures import as_completed
from prefect.states import Completed, Failed
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from markcox.flows import faults
from markcox.flows.execution import Executor, Job

T = TypeVar("T")

# Stated outright, so that no setting of the user's makes Prefect keep results or printed text.
KEEP_NOTHING: dict[str, Any] = {"persist_result": False, "log_prints": False}

# Prefect stores a flow's parameters and sends its function to workers. A body is fit for
# neither, so it goes around.
_body: ContextVar[Job] = ContextVar("body")


@contextmanager
def _noting_sigterm() -> Iterator[None]:
    """In a flow, Prefect answers SIGTERM with an exception, which DuckDB would swallow."""
    prefects = signal.getsignal(signal.SIGTERM)
    if not callable(prefects) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(number: int, frame: Any) -> None:
        faults.stop_signals.append(number)
        prefects(number, frame)

    signal.signal(signal.SIGTERM, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, prefects)


def final_state(body: Job) -> State:
    """Returned, since Prefect writes an exception that a flow raises to its result storage."""
    try:
        with _noting_sigterm():
            faults.guarded(body)
    except Exception as fault:
        return Failed(message=faults.describe(fault))
    return Completed()


def _run_body() -> State:
    return final_state(_body.get())


def _run_job(name: str, job: Job) -> Any:
    return job()


def _may_pass(task: Any, run: Any, state: State) -> bool:
    return isinstance(state.data, Exception) and faults.is_passing(state.data)


@cache
def _task(title: str) -> Task[..., Any]:
    return Task(
        _run_job,
        name=title,
        task_run_name="{name}",
        cache_policy=NO_CACHE,  # ours is keyed by the content of files, which Prefect cannot see
        retries=len(faults.RETRY_DELAYS),
        retry_delay_seconds=list(faults.RETRY_DELAYS),
        retry_condition_fn=_may_pass,
        **KEEP_NOTHING,
    )


class PrefectExecutor(Executor):
    _dask: TaskRunner[Any] | None = None

    def __enter__(self) -> Self:
        if self.placement.dask:
            from markcox.flows.dask_cluster import connect

            self._dask, threads = self._stack.enter_context(connect(self.placement))
            self.subflows_at_once = self.placement.workers or threads
        return self

    def flow(self, flow: str, run_name: str, body: Callable[[], T]) -> T:
        outcome: Future[T] = Future()

        def keep_outcome() -> None:
            try:
                outcome.set_result(faults.guarded(body))
            except Exception as fault:
                outcome.set_exception(fault)
                raise

        _body.set(keep_outcome)
        state = Flow(
            _run_body,
            name=f"markcox-{flow}",
            flow_run_name=partial(str, run_name),  # as text, it would be taken for a template
            retries=0,
            **KEEP_NOTHING,
        )(return_state=True)
        if not outcome.done():
            raise faults.RunFailed(f"Prefect ended the run as {state.name}.")
        return outcome.result()

    def say(self, text: str, style: str | None = None) -> None:
        super().say(text, style)
        get_run_logger().info("%s", text)

    def artifact(self, key: str, markdown: str) -> None:
        create_markdown_artifact(markdown, key=re.sub("[^a-z0-9]+", "-", key.lower()).strip("-"))

    def _run_one(self, name: str, job: Callable[[], T]) -> T:
        if self._dask:
            return self._dask.submit(_task(name), {"name": name, "job": job}).result()
        result: T = _task(name)(name, job)
        return result

    def _run_many(
        self, title: str, jobs: dict[str, Job], workers: int
    ) -> Iterator[tuple[str, Any]]:
        if self._dask:
            yield from _mapped(self._dask, title, jobs)
        else:
            with ThreadPoolTaskRunner[Any](max_workers=workers) as runner:
                yield from _mapped(runner, title, jobs)


def _mapped(runner: TaskRunner[Any], title: str, jobs: dict[str, Job]) -> Iterator[tuple[str, Any]]:
    futures = runner.map(_task(title), {"name": list(jobs), "job": list(jobs.values())})
    names = dict(zip(futures, jobs, strict=True))
    for future in as_completed(list(futures)):
        yield names[future], future.result()
