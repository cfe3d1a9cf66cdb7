"""Applies the cohort's rules in turn, counting whom each excludes."""

from collections.abc import Mapping

from markcox.db.engine import Engine
from markcox.db.query_text import Query
from markcox.errors import InputError
from markcox.findings import AttritionStep
from markcox.ingest.user_sql import explained, over_tables
from markcox.study.cohort import Cohort


class Attrition:
    def __init__(self, engine: Engine, label: str, patients: int) -> None:
        self._engine = engine
        self.steps = [AttritionStep(rule="patients", label=label, excluded=0, remaining=patients)]

    def record(self, rule: str, label: str, excluded: int, setting: str) -> None:
        remaining = self.steps[-1].remaining - excluded
        self.steps.append(
            AttritionStep(rule=rule, label=label, excluded=excluded, remaining=remaining)
        )
        if not remaining:
            raise InputError(
                f'The cohort is empty: the last patients were excluded as "{label}". '
                f"Check {setting}."
            )

    def exclude(self, rule: str, label: str, condition: str, setting: str) -> None:
        """Deletes the `candidates` that meet the condition."""
        excluded = self._engine.value(f"delete from candidates where {condition}")
        self.record(rule, label, excluded, setting)

    def apply_criteria(self, cohort: Cohort, key: str, tables: Mapping[str, str]) -> None:
        """Keeps those for whom each condition is true, on every row that they have in `cohort`."""
        for label, condition in cohort.criteria.items():
            place = f"cohort.criteria.{label}"
            bare = Query(place, condition).without_semicolon()
            query = Query(place, f"select {key}, ({bare}\n) as is_met from cohort")
            sql = over_tables(self._engine, query, tables)
            with explained(place):
                if self._engine.columns(f"({sql})").get("is_met") != "BOOLEAN":
                    raise InputError(f'{place}: write a condition, such as "age >= 18".')
                self._engine.rows(
                    f"create or replace table unmet as select {key} from ({sql}) "
                    "where is_met is not true"
                )
            self.exclude(
                f"criteria.{label}", f"Did not meet: {label}", f"{key} in (from unmet)", place
            )
