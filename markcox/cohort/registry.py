"""The cohort stage for surgeries and fills. The rules themselves are in sql/."""

from pathlib import Path

import polars as pl

from markcox.db.engine import name
from markcox.errors import InputError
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
from .doses import define_fills, product_findings
from .history import HISTORY_COLUMNS, derive_history
from .own_cohort import run_own_cohort
from .study_columns import (
    COVARIATES_FILE,
    PATIENTS_FILE,
    REFILLS_FILE,
    fetch_covariates,
    model_columns,
    other_tables,
    type_used_columns,
    used_columns,
)

_ROLES = [role.name for role in SURGERIES]
_DERIVED = {  # columns that criteria and the model can use, unless the data has its own
    "prior_opioid_fills": "candidates.prior_opioid_fills",
    "initial_fill_date": "candidates.surgery_date + candidates.initial_day",
    "initial_ome": "(select ome from fill_days where patient = candidates.patient and is_initial)",
    **{column: f"history.{column}" for column in HISTORY_COLUMNS},
}


class RegistryCohort:
    def __init__(self, sources: Sources, ingested: Path) -> None:
        self.engine, self.study, self.into = sources.engine, sources.study, sources.into
        self.sources, self.rules = sources, sources.study.cohort
        self.surgeries = load_table(self.engine, ingested, "surgeries")
        self.fills = load_table(self.engine, ingested, "fills")
        self.factor_set = define_fills(self.fills, self.study.dose, ingested)
        self.carried = type_used_columns(sources, self.surgeries)
        self.tables = other_tables(sources) | {
            "surgeries": with_absent_roles(
                self.surgeries.for_queries(), self.surgeries.columns, SURGERIES
            ),
            "fills": "main.fills",
            "opioid_fills": "main.opioid_fills",
        }

    def select(self) -> Findings:
        days = self.engine.frame(
            f"select fill_date, sum(rows)::bigint as rows from {self.fills.lookup_of('fill_date')} "
            "where fill_date is not null group by 1 order by 1"
        )
        data_end, notes = settle_data_end(self.rules, days)
        if self.rules.data_end is None and (ends := self.surgeries.lookup_of("followup_end")):
            # OMOP's observation periods say for themselves how far the fills reach.
            data_end = self.engine.value(f"select max(followup_end) from {ends}") or data_end
            notes = []
        self.engine.set_variables(data_end=data_end, data_start=self.rules.data_start)
        attrition, own_columns = self._choose_surgeries()
        given = [*self.surgeries.columns, *own_columns]
        columns = model_columns(
            self.study, dict.fromkeys([*given, *_DERIVED]), self.surgeries.label
        )
        derived = used_columns(self.study, [c for c in _DERIVED if c not in given], "")
        self._find_candidates(initial_is_given="initial_fill_date" in own_columns)
        self._apply_rules(attrition, self._look_back(derived))
        self._define_cohort(derived)
        attrition.apply_criteria(self.rules, "patient_id", self.tables | {"cohort": "main.cohort"})
        self._write(columns, inferred=set(own_columns) - set(self.surgeries.columns))
        found = cohort_findings(self.engine, self.study, days["fill_date"][0])
        return found.adding(**dict(product_findings(self.fills, self.into))).adding(
            attrition=attrition.steps, notes=notes, factor_set=self.factor_set, data_end=data_end
        )

    def _choose_surgeries(self) -> tuple[Attrition, list[str]]:
        """Makes `index_surgeries`: a row per patient, by the study's query or the first surgery."""
        engine = self.engine
        others = [column for column in self.carried if column not in _ROLES]
        listed = ", ".join(map(name, _ROLES + others))
        engine.rows(f"create table surgeries as select {listed} from {self.tables['surgeries']}")
        patients = engine.step("first_surgery")[0][0]
        attrition = Attrition(engine, "Patients with a surgery", patients)
        agreed = "".join(f", agreed({name(column)}) as {name(column)}" for column in others)
        if self.rules.sql is None:
            engine.step("index_surgery", chosen="patients", agreed_columns=agreed)
            engine.rows("create view index_surgeries as from operations")
            return attrition, []
        query = cohort_queries(self.study)[0]
        own = run_own_cohort(engine, query, self.tables)
        excluded = patients - engine.value("select count(*) from own_cohort")
        attrition.record("cohort_sql", "Not selected by the cohort query", excluded, query.place)
        engine.step("index_surgery", chosen="own_cohort", agreed_columns=agreed)
        rest = "".join(f", operations.{name(c)}" for c in _ROLES + others if c not in own)
        engine.rows(
            f"create view index_surgeries as select own_cohort.*{rest} "
            "from own_cohort left join operations using (patient_id)"
        )
        return attrition, own

    def _find_candidates(self, initial_is_given: bool) -> None:
        self.engine.set_variables(
            naive_from=self.rules.naive_window[0],
            naive_to=self.rules.naive_window[1],
            initial_from=self.rules.initial_window[0],
            initial_to=self.rules.initial_window[1],
            initial_is_given=initial_is_given,
            from_initial_fill=self.rules.first_gap_from == "initial_fill",
        )
        given = "chosen.initial_fill_date" if initial_is_given else "null::date"
        self.engine.step("followup", initial_fill_date=given)
        self.engine.step("candidates")

    def _look_back(self, derived: list[str]) -> int:
        """The earliest day from which a fill is used."""
        starts = [0, self.rules.initial_window[0]]
        if self.rules.opioid_naive or "prior_opioid_fills" in derived:
            starts.append(self.rules.naive_window[0])
        if not HISTORY_COLUMNS.keys().isdisjoint(derived):
            starts.append(self.rules.history_window[0])
        return min(starts)

    def _apply_rules(self, attrition: Attrition, look_back: int) -> None:
        rules, exclude = self.rules, attrition.exclude
        exclude("followup", "No follow-up after surgery", "last_day <= 0", "cohort.data_end")
        if rules.sql is None:
            if rules.data_start or "followup_start" in self.surgeries.columns:
                label = f"Records do not cover the {-look_back} days before surgery"
                exclude("lookback", label, f"first_day > {look_back}", "cohort.data_start")
            if rules.opioid_naive:
                label = "Not opioid-naive: a fill on days {} to {}".format(*rules.naive_window)
                exclude("opioid_naive", label, "prior_opioid_fills > 0", "cohort.naive_window")
            if rules.require_initial_fill:
                setting = "cohort.initial_window, and that the opioids' names are recognised"
                exclude("initial_fill", "No initial prescription", "initial_day is null", setting)
        if rules.first_gap_from == "initial_fill":
            label = "No follow-up after an initial fill"
            condition = "initial_day is null or origin >= last_day"
            exclude("followup_after_initial", label, condition, "cohort.first_gap_from")

    def _define_cohort(self, derived: list[str]) -> None:
        self.engine.step("refills")
        if history := [column for column in derived if column in HISTORY_COLUMNS]:
            derive_history(self.fills, history, self.rules.history_window)
        with_history = "join history using (patient)" if history else ""
        cells = "".join(f", {_DERIVED[column]} as {column}" for column in derived)
        self.engine.rows(
            "create view cohort as from index_surgeries join "
            f"(select patient_id{cells} from candidates {with_history}) using (patient_id)"
        )

    def _write(self, columns: dict[str, str], inferred: set[str]) -> None:
        engine = self.engine
        patients = engine.frame(
            "select patient, patient_id, origin, last_day from candidates order by patient"
        )
        patients.write_parquet(self.into / PATIENTS_FILE)
        engine.frame("from refills").write_parquet(self.into / REFILLS_FILE, compression="lz4")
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
