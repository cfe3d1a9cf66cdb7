"""The DuckDB file that `markcox check --keep-db` leaves, with every step's tables."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import duckdb

from markcox.errors import InputError

from .engine import Engine, literal, name
from .query_text import Query

_SOURCE = "source_"


@contextmanager
def keeping(engine: Engine, file: Path | None, stage: str, after: str = "") -> Iterator[None]:
    """Has the engine work in `file`, and leaves the steps' tables there even if a step fails.

    The file must be new, unless the stage named by `after` has just left it.
    """
    if file is None:
        yield
        return
    is_new = not (after and _holds_only(engine, file, after))
    if is_new:
        _create(file, engine.scratch)
    # DuckDB would give its write-ahead log, and so patient data, the usual permissions.
    engine.rows(
        f"attach {literal(file.absolute())} as kept (type duckdb, recovery_mode no_wal_writes);"
        "use kept; create table if not exists steps (stage varchar, file varchar, sql varchar)"
    )
    if not is_new:
        _recall_variables(engine)
    earlier = set(_relations(engine))
    engine.copies_inputs = True
    engine.step("macros")
    try:
        yield
    except BaseException:
        with suppress(duckdb.Error):  # the first fault is the one to report
            _close(engine, stage, earlier)
        if is_new and len(engine.steps_run) == 1:  # an empty file would only block the next try
            file.unlink()
        raise
    _close(engine, stage, earlier)


def _holds_only(engine: Engine, file: Path, stage: str) -> bool:
    if not file.is_file():
        return False
    try:
        engine.rows(f"attach {literal(file.absolute())} as found (type duckdb, read_only)")
        stages = engine.rows("select stage from found.steps where file = 'macros.sql'")
        return stages == [(stage,)]
    except duckdb.Error:
        return False
    finally:
        engine.rows("detach database if exists found")


def _create(file: Path, scratch: Path) -> None:
    """DuckDB cannot set a new file's permissions, or start in an empty file, so we copy one in."""
    if "?" in str(file.absolute()):  # DuckDB would take the path for a URL
        raise InputError(f"--keep-db: DuckDB cannot write {file}. Choose a path without a '?'.")
    log = Path(f"{file}.wal")
    if log.exists():  # DuckDB would apply it to the new file, and then delete it
        raise InputError(f"--keep-db: {log} belongs to another database. Choose another name.")
    duckdb.connect(empty := scratch / "empty.duckdb").close()
    try:
        descriptor = os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(f"--keep-db: {file} exists. Delete it, or choose another name.") from None
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"--keep-db: there is no folder {file.parent}. Create it.") from None
    with os.fdopen(descriptor, "wb") as created:
        created.write(empty.read_bytes())


def _relations(engine: Engine) -> dict[str, str]:
    """Whether each name in the file is a table or a view."""
    return dict(
        engine.rows(
            "select table_name, if(table_type = 'VIEW', 'view', 'table') "
            "from information_schema.tables where table_catalog = 'kept'"
        )
    )


def _close(engine: Engine, stage: str, earlier: set[str]) -> None:
    wanted = earlier | engine.inputs
    for file, sql in engine.steps_run.items():
        engine.rows("insert into steps values (?, ?, ?)", stage, file, sql)
        wanted |= set(Query(file, sql).words())
    for relation, kind in _relations(engine).items():
        if relation not in wanted:
            engine.rows(f"drop {kind} {name(relation)}")
    # So that the study's own SQL runs in the file, its other sources get their own names.
    taken = {relation.lower() for relation in _relations(engine)} | {"settings"}
    for table in engine.inputs:
        own = table.removeprefix(_SOURCE)
        if own.lower() not in taken | {"fills"}:
            engine.rows(f"create view {name(own)} as from {name(table)}")
    _remember_variables(engine)
    engine.rows("use memory; checkpoint kept; detach kept")


def _remember_variables(engine: Engine) -> None:
    """DuckDB forgets variables when a session ends, and would then read each as null.

    So the file gets a macro that stands in front of `getvariable`. It gives the run's value, unless
    the analyst has set another.
    """
    values = {
        variable: "null"
        if engine.value(f"select getvariable({literal(variable)}) is null")
        else f"{literal(text)}::{kind}"
        for variable, text, kind in engine.rows("from duckdb_variables() order by name")
    }
    fields = "".join(f", {literal(variable)}: {value}" for variable, value in values.items())
    known = f"[{', '.join(map(literal, values))}]::varchar[]"
    shown = ", ".join(f"getvariable({literal(variable)})::varchar" for variable in values)
    engine.rows(
        "create macro getvariable(name) as coalesce(system.main.getvariable(name), "
        f"struct_extract({{'-': null{fields}}}, if(list_contains({known}, name), name, '-')));"
        f"create view settings (name, value) as select unnest({known}), unnest([{shown}])"
    )


def _recall_variables(engine: Engine) -> None:
    for (variable,) in engine.rows("select name from settings"):
        engine.rows(f"set variable {name(variable)} = getvariable({literal(variable)})")
    engine.rows("drop view settings; drop macro kept.main.getvariable")
