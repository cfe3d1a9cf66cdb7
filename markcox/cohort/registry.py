"""The cohort stage for surgeries and fills. The rules themselves are in sql/."""

from pathlib import Path

import polars as pl

from markcox.cohort.dosing.doses import define_fills
from markcox.cohort.dosing.product_checks import product_findings
from markcox.errors import InputError, Problems
from markcox.findings import Findings
from markcox.ingest.inputs import categorical_columns, cohort_queries
from markcox.ingest.sources import Sources
from markcox.ingest.tables.roles import SURGERIES
from markcox.ingest.tables.source_table import load_table, with_absent_roles
from markcox.ingest.values.ambiguity import Ambiguous

from .attrition import Attrition
from .checks import cohort_findings
from .covariates import infer
from .coverage import settle_data_end
from .enrolment import find_enrolment
from .history import HISTORY_COLUMNS, RECENT_COLUMNS, derive_history, derive_recent
from .own_cohort import run_own_cohort
from .study_columns import (
    COVARIATES_FILE,
    PATIENTS_FILE,
    RECENT_FILLS_FILE,
    REFILLS_FILE,
    fetch_covariates,
    model_columns,
    other_tables,
    type_used_columns,
    used_columns,
)

_ROLES = [role.name for role in SURGERIES]
# Columns that criteria and the model can use, unless the data has its own.
_DERIVED = ["prior_opioid_fills", "initial_fill_date", "initial_ome", *HISTORY_COLUMNS]
DERIVED_COLUMNS = [*_DERIVED, *RECENT_COLUMNS]


class RegistryCohort:
    def __init__(self, sources: Sources, ingested: Path) -> None:
        self.engine, self.study, self.into = sources.engine, sources.study, sources.into
        self.sources, self.rules = sources, sources.study.cohort
        self.surgeries = load_table(self.engine, ingested, "surgeries")
        self.fills = load_table(self.engine, ingested, "fills")
        self.products, self.factor_set = define_fills(self.fills, self.study.dose, ingested)
        self.carried = type_used_columns(sources, self.surgeries)
        typed = with_absent_roles(self.surgeries.for_queries(), self.surgeries.columns, SURGERIES)
        self.tables = other_tables(sources) | {
            "surgeries": self.engine.define("surgeries", typed),
            "fills": "main.fills",
            "opioid_fills": "main.opioid_fills",
        }

    def select(self) -> Findings:
        data_end, notes = settle_data_end(self.rules, self.fills)
        attrition, own_columns = self._choose_surgeries()
        given = [*self.surgeries.columns, *own_columns]
        derived = used_columns(self.study, [c for c in _DERIVED if c not in given], "")
        initial_is_given = "initial_fill_date" in own_columns
        columns: dict[str, str] = {}
        with Problems() as problems:
            with problems.noting():  # the criteria can be tried without them
                known = dict.fromkeys([*given, *DERIVED_COLUMNS])
                columns = model_columns(self.study, known, self.surgeries.label)
            recent = {n: c for n, c in columns.items() if c in RECENT_COLUMNS and c not in given}
            self._find_candidates(initial_is_given)
            self._apply_rules(attrition, self._look_back([*derived, *recent.values()]))
            self._define_cohort(derived)
            attrition.apply_criteria(self.rules, self.tables)
        if attrition.remaining:
            fixed = {wanted: column for wanted, column in columns.items() if wanted not in recent}
            self._write_follow_up(recent, has_deaths="death_date" in given)
            self._write_covariates(fixed, inferred=set(own_columns) - set(self.surgeries.columns))
        found = cohort_findings(self.engine, self.study, initial_is_given)
        of_products = product_findings(self.fills, self.products, self.study.dose, self.into)
        return found.adding(**dict(of_products)).adding(
            attrition=attrition.steps, notes=notes, factor_set=self.factor_set, data_end=data_end
        )

    def _choose_surgeries(self) -> tuple[Attrition, list[str]]:
        """Makes `index_surgeries`: a row per patient, by the study's query or the first surgery."""
        engine = self.engine
        engine.set_variables(surgery_columns=_ROLES + self.carried)
        patients = engine.step("first_surgery")[0][0]
        attrition = Attrition(engine, "patient_id", "Patients with a surgery", patients)
        query = cohort_queries(self.study)[0] if self.rules.sql else None
        own_columns = run_own_cohort(engine, query, self.tables)
        if query:
            excluded = patients - engine.value("select count(*) from own_cohort")
            attrition.record("cohort_sql", "Not selected by the cohort query", excluded)
        engine.set_variables(has_own_cohort=query is not None, own_columns=own_columns)
        engine.step("chosen_surgery")
        find_enrolment(self.sources)
        engine.step("index_surgery")
        return attrition, own_columns

    def _find_candidates(self, initial_is_given: bool) -> None:
        self.engine.set_variables(
            naive_from=self.rules.naive_window[0],
            naive_to=self.rules.naive_window[1],
            initial_from=self.rules.initial_window[0],
            initial_to=self.rules.initial_window[1],
            initial_is_given=initial_is_given,
            from_initial_fill=self.rules.first_gap_from == "initial_fill",
        )
        self.engine.step("followup")
        self.engine.step("candidates")

    def _look_back(self, derived: list[str]) -> int:
        """The earliest day from which a fill is used."""
        starts = [0, self.rules.initial_window[0]]
        if self.rules.opioid_naive or "prior_opioid_fills" in derived:
            starts.append(self.rules.naive_window[0])
        if not HISTORY_COLUMNS.keys().isdisjoint(derived):
            starts.append(self.rules.history_window[0])
        if any(column in RECENT_COLUMNS for column in derived):
            starts.append(self.rules.recent_window[0])
        return min(starts)

    def _apply_rules(self, attrition: Attrition, look_back: int) -> None:
        labels = self._rule_labels(look_back)
        self.engine.set_variables(rules=list(labels), look_back=look_back)
        self.engine.step("exclusions")
        excluded = dict(self.engine.rows("select rule, count(*) from exclusions group by rule"))
        for rule, label in labels.items():
            attrition.record(rule, label, excluded.get(rule, 0))

    def _rule_labels(self, look_back: int) -> dict[str, str]:
        """The rules that apply to this study, in the order that exclusions.sql tries them."""
        rules = self.rules
        labels = {}
        if self.engine.value("select getvariable('has_enrolment') or exists (from enrolled)"):
            since = f"from {-look_back} days before surgery" if look_back else "at surgery"
            labels["enrolment"] = f"Not continuously enrolled {since}"
        labels["followup"] = "No follow-up after surgery"
        if rules.sql is None:
            if rules.data_start or "followup_start" in self.surgeries.columns:
                labels["lookback"] = f"Records do not cover the {-look_back} days before surgery"
            if rules.opioid_naive:
                first, last = rules.naive_window
                labels["opioid_naive"] = f"Not opioid-naive: a fill on days {first} to {last}"
            if rules.require_initial_fill:
                labels["initial_fill"] = "No initial prescription"
        if rules.first_gap_from == "initial_fill":
            labels["followup_after_initial"] = "No follow-up after an initial fill"
        return labels

    def _define_cohort(self, derived: list[str]) -> None:
        self.engine.set_variables(derived_columns=derived)
        self.engine.step("refills")
        derive_history(self.fills, derived, self.rules.history_window)
        self.engine.step("cohort")

    def _write_follow_up(self, recent: dict[str, str], has_deaths: bool) -> None:
        engine = self.engine
        died = ", death_day is not distinct from last_day as died" if has_deaths else ""
        patients = engine.frame(
            f"select patient, patient_id, origin, last_day{died} from included "
            "join (select patient, death_day from followup) using (patient) order by patient"
        )
        patients.write_parquet(self.into / PATIENTS_FILE)
        engine.frame("from refills").write_parquet(self.into / REFILLS_FILE, compression="lz4")
        if recent:
            counts = derive_recent(self.fills, list(recent.values()), self.rules.recent_window)
            counts.columns = ["patient", "start_day", *recent]
            counts.write_parquet(self.into / RECENT_FILLS_FILE)

    def _write_covariates(self, columns: dict[str, str], inferred: set[str]) -> None:
        covariates = fetch_covariates(self.sources, columns, "from cohort order by patient_id")
        covariates.with_columns(
            self._inferred(covariates[n])
            for n, column in columns.items()
            if column in inferred and covariates[n].dtype == pl.String
        ).write_parquet(self.into / COVARIATES_FILE)

    def _inferred(self, column: pl.Series) -> pl.Series:
        """Text that the cohort query brought in from another source may be numbers."""
        distinct = column.rename("text").value_counts(name="rows")
        try:
            values = infer(
                distinct,
                "",
                self.surgeries.source,
                commas_likely=False,
                is_categorical=column.name in categorical_columns(self.study),
            )
        except Ambiguous:
            raise InputError(
                f"{cohort_queries(self.study)[0].place}: {column.name} is text that looks like "
                "numbers or dates, but not plainly so. Cast it, or set categorical = true for it."
            ) from None
        return column.replace_strict(distinct["text"], values, return_dtype=values.dtype)
