import errno
import os
import pickle
import traceback

import duckdb
import polars as pl
import pytest

from markcox.errors import InputError
from markcox.pipeline import faults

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
    assert faults.is_transient(faults.scrubbed(error)) == passing
