"""Finds the tables that a study names, in whatever letter case the database spells them."""

import re
from contextlib import suppress

from sqlalchemy import Connection, inspect

from markcox.errors import InputError, did_you_mean

from .selection import Relation, Selection

_NAME_PART = re.compile(r'"([^"]+)"|\[([^\]]+)\]|`([^`]+)`|([^.]+)')


class Catalog:
    def __init__(self, connection: Connection) -> None:
        self._inspector = inspect(connection)
        self._quoting = connection.dialect.identifier_preparer

    def relations(self, selection: Selection) -> list[Relation]:
        place = f"sources.{selection.source}"
        if query := selection.query:
            return [Relation(selection.source, query.place, query.place, query.without_semicolon())]
        parts = ["".join(part) for part in _NAME_PART.findall(selection.table or "")]
        if selection.source == "omop":
            return self._omop_relations(place, self._schema(place, parts), selection)
        *schema_parts, wanted = parts or [selection.source]
        schema = self._schema(place, schema_parts)
        tables = self._tables(schema)
        if (table := _spelt_as(wanted, tables)) is None:
            raise InputError(
                f"{place}: there is no table or view {selection.table or wanted} that this user "
                'can see. Set table to "SCHEMA.TABLE", or use a query.'
                + did_you_mean(wanted, tables)
            )
        return [self._relation(selection.source, place, schema, table)]

    def _omop_relations(
        self, place: str, schema: str | None, selection: Selection
    ) -> list[Relation]:
        tables = self._tables(schema)
        found = [
            self._relation(name, f"{place}, table {table}", schema, table)
            for name in selection.omop_tables
            if (table := _spelt_as(name, tables))
        ]
        if not found:
            raise InputError(
                f"{place}: there are no OMOP tables in the {'given' if schema else 'default'} "
                "schema. Set table to the name of the schema that holds them."
            )
        return found

    def _relation(self, name: str, place: str, schema: str | None, table: str) -> Relation:
        quoted = [self._quoting.quote_schema(schema)] if schema else []
        sql = ".".join([*quoted, self._quoting.quote(table)]).replace("%%", "%")
        origin = ".".join(filter(None, [schema, table]))
        return Relation(name, origin, place, f"select * from {sql}")

    def _schema(self, place: str, parts: list[str]) -> str | None:
        if len(parts) != 1:  # none, or SQL Server's database.schema
            return ".".join(parts) or None
        schemas = self._inspector.get_schema_names()
        if (schema := _spelt_as(parts[0], schemas)) is None:
            raise InputError(
                f"{place}: there is no schema {parts[0]}. Correct table."
                + did_you_mean(parts[0], schemas)
            )
        return schema

    def _tables(self, schema: str | None) -> list[str]:
        names = []
        for kind in ("table", "view", "materialized_view", "foreign_table"):
            with suppress(AttributeError, NotImplementedError):  # not every database has each kind
                names += getattr(self._inspector, f"get_{kind}_names")(schema)
        return names


def _spelt_as(wanted: str, names: list[str]) -> str | None:
    alike = [name for name in names if name.casefold() == wanted.casefold()]
    return wanted if wanted in alike else alike[0] if len(alike) == 1 else None
