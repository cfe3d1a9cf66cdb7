"""Counts the patients whom each rule excludes, and applies the study's own criteria."""

from collections.abc import Mapping

from markcox.db.engine import Engine
from markcox.db.query_text import Query
from markcox.errors import InputError, try_each
from markcox.findings import AttritionStep
from markcox.ingest.user_sql import explained, over_tables
from markcox.study.records import Cohort


class Attrition:
    """`key` is the column that identifies a patient. Makes the table `unmet_criteria`."""

    def __init__(self, engine: Engine, key: str, label: str, patients: int) -> None:
        self._engine, self._key = engine, key
        self.steps = [AttritionStep(rule="patients", label=label, excluded=0, remaining=patients)]
        engine.rows(f"create table unmet_criteria ({key} varchar, criterion varchar)")

    @property
    def remaining(self) -> int:
        return self.steps[-1].remaining

    def record(self, rule: str, label: str, excluded: int) -> None:
        remaining = self.remaining - excluded
        self.steps.append(
            AttritionStep(rule=rule, label=label, excluded=excluded, remaining=remaining)
        )

    def apply_criteria(self, cohort: Cohort, tables: Mapping[str, str]) -> None:
        """Keeps those for whom each condition is true, on every row that they have in `cohort`."""
        try_each(lambda one: self._apply(*one, tables), cohort.criteria.items())

    def _apply(self, label: str, condition: str, tables: Mapping[str, str]) -> None:
        place = f"cohort.criteria.{label}"
        bare = Query(place, condition).without_semicolon()
        query = Query(place, f"select {self._key}, ({bare}\n) as is_met from cohort")
        sql = over_tables(self._engine, query, {**tables, "cohort": "main.cohort"})
        with explained(place):
            if self._engine.columns(f"({sql})").get("is_met") != "BOOLEAN":
                raise InputError(f'{place}: write a condition, such as "age >= 18".')
            excluded = self._engine.value(
                f"insert into unmet_criteria select distinct {self._key}, $1 from ({sql}) "
                "where is_met is not true",
                label,
            )
        self.record(f"criteria.{label}", f"Did not meet: {label}", excluded)
