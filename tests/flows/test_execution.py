import errno
import operator
import os
import pickle
import threading
import time
import traceback

import duckdb
import polars as pl
import pytest

from markcox.errors import InputError
from markcox.flows import faults
from markcox.flows.execution import Executor, Placement

SECRET = "P" + "1234567"


def raised(error, cause=None):
    def job():
        raise error from cause

    return job


LEAKS = {
    "polars": lambda: pl.Series([SECRET]).cast(pl.Int64),
    "duckdb": lambda: duckdb.connect().execute("select cast(? as date)", [SECRET]),
    "python": lambda: int(SECRET),
    "panic": raised(pl.exceptions.PanicException(SECRET)),
    "system": raised(OSError(errno.EIO, SECRET)),
    "cause": raised(InputError("row 3 is unreadable"), ValueError(SECRET)),
}


@pytest.mark.parametrize("job", LEAKS.values(), ids=LEAKS)
def test_no_value_leaves_a_task_in_an_exception(job):
    with pytest.raises(BaseException) as unguarded:
        job()
    assert SECRET in "".join(traceback.format_exception(unguarded.value))
    with pytest.raises((InputError, OSError, faults.RunFailed)) as caught:
        faults.guarded(job)
    fault = caught.value
    assert fault.__context__ is fault.__cause__ is None
    assert SECRET not in "".join(traceback.format_exception(fault)) + str(pickle.dumps(fault))


@pytest.mark.parametrize(
    ("error", "passing"),
    [
        (OSError(errno.ESTALE, ""), True),
        (TimeoutError(), True),
        (duckdb.IOException("IO Error: Could not read from file"), True),
        (duckdb.IOException(f"Could not write: {os.strerror(errno.ENOSPC)}"), False),
        (OSError(errno.EROFS, ""), False),
        (InputError("row 3 is unreadable"), False),
        (ZeroDivisionError(), False),
    ],
)
def test_only_faults_that_may_pass_are_retried(error, passing):
    assert faults.is_passing(faults.scrubbed(error)) == passing


def test_worker_processes_give_results_in_the_order_asked():
    executor = Executor(Placement(direct=True, workers=2, processes=True))
    results = executor.map("Call", operator.call, {"b": os.getpid, "a": os.getppid})
    assert list(results) == ["b", "a"]
    assert results["b"] != os.getpid() == results["a"]


def test_tasks_run_at_once_unless_memory_forbids():
    meeting = threading.Barrier(2, timeout=30)
    met = Executor(Placement(workers=2)).map("Meet", lambda _: meeting.wait(), {"a": 1, "b": 2})
    assert set(met.values()) == {0, 1}

    def thread(item):
        time.sleep(0.01)
        return threading.get_ident()

    items = dict.fromkeys("abcd")
    assert len(set(Executor(Placement()).map("Big", thread, items, bytes_each=10**9).values())) == 1


def test_dask_needs_prefect():
    with pytest.raises(InputError, match="Leave out --direct"):
        Placement(direct=True, dask="tcp://127.0.0.1:8786")
