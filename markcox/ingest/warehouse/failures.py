"""Puts a database's errors into our own words.

A driver's message can quote the password, or a value from a patient's row. So we read an error's
code and never repeat its text.
"""

import errno
import os
import re

from sqlalchemy.exc import DBAPIError

from markcox.errors import InputError

# SQLSTATE codes, or their first characters, after which the same copy may well succeed: a lost
# connection, a conflict with a writer, too many connections, a lock, and a server that restarts.
_TRANSIENT = ("08", "40", "53300", "55P03", "57P", "25P03", "HYT")
_CAUSES = {
    "42501": "this user may not read it. Ask for the SELECT privilege",
    "42P01": "it names a table that does not exist. Correct the name, or add its schema",
    "42703": "it names a column that does not exist. Correct the name",
    "42601": "this is not one valid SELECT statement in the database's own dialect. Correct it",
    "25006": "it tries to change the database, which is opened read-only. Only select from it",
    "57014": "the database cancelled it. Ask for a longer statement timeout",
    "28": "the database refuses this user or password. Correct the URL",
    "22": "a value cannot be converted or calculated",
    "53": "the database ran out of memory or disk space",
}
_REFUSED_LOGIN = r"authentication|password|login failed|access denied|pg_hba|does not exist"
_BAD_OPTION = r"invalid .*(option|value|port)|unexpected keyword"


def connecting_failure(error: Exception, url_env: str) -> Exception:
    """A server that does not answer may do so later, but a wrong password stays wrong."""
    text = str(_of_driver(error)).lower()
    if re.search(_REFUSED_LOGIN, text) or "permission denied for database" in text:
        cause = "the server refuses this user, password or database name"
    elif re.search(_BAD_OPTION, text) or not isinstance(error, DBAPIError | OSError):
        cause = "the driver does not accept the URL or one of its options"
    elif re.search(r"certificate|not support ssl", text):
        cause = "a secure connection could not be made with the URL's SSL options"
    elif re.search(r"(resolve|translate) host", text):
        return _transient(errno.EHOSTUNREACH, url_env)
    else:
        return _transient(errno.ETIMEDOUT if "timeout" in text else errno.ECONNREFUSED, url_env)
    return InputError(f"{url_env}: {cause}. Correct the URL in this environment variable.")


def reading_failure(error: Exception, url_env: str, place: str, sql: str, skip: int) -> Exception:
    """`sql` is the user's query, which the server saw after `skip` characters of ours."""
    driver_error = _of_driver(error)
    code = _sqlstate(driver_error)
    is_lost = getattr(error, "connection_invalidated", False) or (
        not code and type(driver_error).__module__.startswith("psycopg")
        and type(driver_error).__name__ in ("OperationalError", "InterfaceError", "DatabaseError")
    )  # fmt: skip
    if is_lost or code.startswith(_TRANSIENT):
        return _transient(errno.EBUSY if code[:2] in ("40", "55") else errno.ECONNRESET, url_env)
    if getattr(driver_error, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return _transient(errno.EBUSY, url_env)
    position = int(getattr(getattr(driver_error, "diag", None), "statement_position", 0) or 0)
    if position and "\n" in sql:
        place += f", line {sql.count(chr(10), 0, max(position - skip - 1, 0)) + 1}"
    causes = (cause for start, cause in _CAUSES.items() if code.startswith(start))
    name = ", ".join(filter(None, [type(driver_error).__name__, code and f"SQLSTATE {code}"]))
    return InputError(
        f"{place}: {next(causes, 'the database reports an error')} ({name}). The database's own "
        "message is withheld, as it could quote patient data. To see it, run the query there."
    )


def _of_driver(error: Exception) -> BaseException:
    return error.orig or error if isinstance(error, DBAPIError) else error


def _sqlstate(error: BaseException) -> str:
    given = getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)
    if type(error).__module__ == "pyodbc" and error.args:
        given = error.args[0]
    return given if isinstance(given, str) and re.fullmatch("[0-9A-Z]{5}", given) else ""


def _transient(code: int, url_env: str) -> OSError:
    return OSError(code, os.strerror(code), f"The database in {url_env}")
