"""Opens a database in one read-only snapshot."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

from markcox.errors import InputError

try:
    from sqlalchemy import URL, Connection, NullPool, create_engine, make_url
    from sqlalchemy.exc import NoSuchModuleError, SQLAlchemyError
except ImportError:
    raise InputError(
        "url_env: reading a database needs the databases extra. Run "
        '`pip install sqlalchemy "psycopg[binary]"`.'
    ) from None

from .catalog import Catalog
from .failures import connecting_failure, reading_failure
from .fetching import FetchingCopier
from .parquet import RowDigest, settle_order
from .selection import Relation, Selection

T = TypeVar("T")

# What begins a transaction that sees one state of the data and, where it can be said, cannot write.
_BEGINNING = {
    "postgresql": ["set transaction isolation level repeatable read, read only"],
    "sqlite": ["pragma query_only = on", "begin"],
    "mysql": ["start transaction with consistent snapshot, read only"],
    "mariadb": ["start transaction with consistent snapshot, read only"],
    "oracle": ["set transaction read only"],
}
_COPYING_DRIVER = "postgresql", "psycopg"  # the one with which we can use COPY
_ISOLATION = {"mysql": "REPEATABLE READ", "mariadb": "REPEATABLE READ", "mssql": "SNAPSHOT"}
# With these, a server that has vanished is noticed within two minutes. The URL can override them.
_LIBPQ_DEFAULTS = {
    "application_name": "markcox",
    "client_encoding": "utf8",
    "connect_timeout": "30",
    "keepalives_idle": "60",
    "keepalives_interval": "10",
    "keepalives_count": "6",
}


class Copier(Protocol):
    def check(self, relation: Relation) -> None: ...

    def copy(self, relation: Relation, file: Path) -> RowDigest: ...


class Database:
    """Every error that leaves it is in our own words."""

    def __init__(self, connection: Connection, url_env: str) -> None:
        self._connection, self._url_env = connection, url_env
        self._skip = 0  # characters that the server sees before the user's query
        self._copier = self._reworded(self._begin, url_env)
        self._catalog = Catalog(connection)

    def _begin(self) -> Copier:
        dialect = self._connection.dialect
        for statement in _BEGINNING.get(dialect.name, []):
            self._connection.exec_driver_sql(statement)
        if (dialect.name, dialect.driver) != _COPYING_DRIVER:
            return FetchingCopier(self._connection)
        from .postgres import DESCRIBING, PostgresCopier

        self._skip = len(DESCRIBING)
        driver_connection: Any = self._connection.connection.driver_connection
        return PostgresCopier(driver_connection)

    def find(self, selection: Selection) -> list[Relation]:
        place = f"sources.{selection.source}"
        relations = self._reworded(partial(self._catalog.relations, selection), place)
        for relation in relations:
            self._reworded(partial(self._copier.check, relation), relation.place, relation.sql)
        return relations

    def copy(self, selection: Selection, relation: Relation, file: Path) -> str:
        """Returns the digest of the rows."""
        digest = self._reworded(partial(self._copier.copy, relation, file), relation.place)
        return settle_order(file, selection.order, digest)

    def _reworded(self, job: Callable[[], T], place: str, sql: str = "") -> T:
        try:
            return job()
        except (SQLAlchemyError, self._connection.dialect.loaded_dbapi.Error) as error:
            failure = reading_failure(error, self._url_env, place, sql, self._skip)
        raise failure  # outside the handler, so that the driver's error is not kept as its context


@contextmanager
def open_snapshot(url: str, url_env: str) -> Iterator[Database]:
    connection = _connect(url, url_env)
    try:
        yield Database(connection, url_env)
    finally:
        # Dropping the connection ends the transaction. An orderly close would first roll back,
        # and SQLAlchemy would log the driver's message if that failed.
        connection.invalidate()
        connection.close()


def _connect(text: str, url_env: str) -> Connection:
    failure: Exception
    try:
        url = _parsed(text, url_env)
        isolation = _ISOLATION.get(url.get_backend_name())
        options = {"isolation_level": isolation} if isolation else {}
        return create_engine(url, poolclass=NullPool, **options).connect()
    except InputError:
        raise
    except (ImportError, NoSuchModuleError):
        failure = InputError(
            f"{url_env}: the driver that this URL names is not installed. For PostgreSQL, begin "
            'the URL with postgresql://, and run `pip install "psycopg[binary]"`.'
        )
    except Exception as error:
        failure = connecting_failure(error, url_env)
    raise failure


def _parsed(text: str, url_env: str) -> URL:
    try:
        url = make_url(text)
    except (SQLAlchemyError, ValueError):
        url = None
    # Part of a password with a bare @ would be taken for the host, and sent to a name server.
    if url is None or "@" in (url.host or "") or text.partition("?")[0].count("@") > 1:
        raise InputError(
            f"{url_env}: this is not a database URL. Write "
            "postgresql://USER:PASSWORD@HOST/DATABASE, with %40 for an @ in the user or password, "
            "%2F for a / and %25 for a %."
        )
    if url.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
        url = url.set(drivername="postgresql+psycopg", query=_LIBPQ_DEFAULTS | dict(url.query))
    is_sqlite_file = url.get_backend_name() == "sqlite" and "uri" not in url.query
    if is_sqlite_file and not Path(url.database or "").is_file():  # connecting would create it
        raise InputError(f"{url_env}: the SQLite file that this URL names does not exist.")
    return url
