"""What a study asks of a database."""

from collections.abc import Sequence
from dataclasses import dataclass

from markcox.db.query_text import Query
from markcox.study.sources import Source

from .order import RowOrder


@dataclass(frozen=True)
class Selection:
    """The rows of one source: a table, a query's result, or the tables of an OMOP schema."""

    source: str
    url_env: str
    table: str | None  # for OMOP, the schema
    query: Query | None
    omop_tables: tuple[str, ...]  # of which some may be absent
    order: RowOrder


def selection_of(
    name: str, source: Source, omop_tables: Sequence[str], order: RowOrder
) -> Selection:
    assert source.url_env is not None
    query = Query.from_file(source.query) if source.query else None
    return Selection(name, source.url_env, source.table, query, tuple(omop_tables), order)


@dataclass(frozen=True)
class Relation:
    """One result to copy, once its table has been found."""

    name: str  # of the source or the OMOP table
    origin: str  # the table's name, or that of the query's file
    place: str  # where the user can correct it, for messages
    sql: str
