"""Says why a cohort is empty, with a cure that fits the study's sources."""

from markcox.db.engine import Engine
from markcox.errors import InputError
from markcox.findings import Findings
from markcox.study import Study


class EmptyCohort(InputError):
    """No patient is left. `findings` has the attrition and data quality, for `check` to show."""

    def __init__(self, message: str, findings: Findings) -> None:
        super().__init__(message)
        self.findings = findings

    def __reduce__(self) -> tuple[type, tuple[str, Findings]]:
        return type(self), (str(self), self.findings)


def refuse_if_empty(engine: Engine, study: Study, findings: Findings) -> None:
    last = next((step for step in findings.attrition if not step.remaining), None)
    if last is not None:
        cure = _cure(engine, study, last.rule)
        raise EmptyCohort(
            f'The cohort is empty: the last patients were excluded as "{last.label}". {cure}',
            findings,
        )


def _cure(engine: Engine, study: Study, rule: str) -> str:
    cohort = study.cohort
    match rule:
        case "cohort_sql":
            assert cohort.sql is not None
            return f"Check {cohort.sql.name}, which returned no rows."
        case "enrolment":
            spans = "followup_start and followup_end"
            if engine.value("select getvariable('has_enrolment')"):
                spans = "the ids and dates in [sources.enrolment]"
            return (
                f"Check {spans}. Allow short breaks with cohort.enrolment_gap_days"
                f"{_shorter_look_back(engine, study)}."
            )
        case "followup":
            return _no_followup(engine, study)
        case "lookback":
            return _short_records(engine, study)
        case "opioid_naive":
            return "Under [cohort], narrow naive_window, or set opioid_naive = false."
        case "initial_fill" | "followup_after_initial":
            return _no_initial_fill(engine, study, rule)
    return f"Check cohort.{rule}. A patient for whom the condition is null is excluded too."


def _from_omop(study: Study, source: str) -> bool:
    return source not in study.sources


def _no_followup(engine: Engine, study: Study) -> str:
    is_late = engine.value("select min(surgery_date) >= getvariable('data_end') from followup")
    if is_late and study.cohort.data_end:
        return "No surgery is before cohort.data_end. Check it, and how the dates were read."
    if _from_omop(study, "surgeries"):
        return "Check that observation_period covers the surgeries, and the dates in death."
    return "Check the surgeries' followup_end and death_date, and how their dates were read."


def _short_records(engine: Engine, study: Study) -> str:
    starts = ["cohort.data_start"] if study.cohort.data_start else []
    if engine.value("select count(followup_start) from index_surgeries"):
        starts.append("observation_period" if _from_omop(study, "surgeries") else "followup_start")
    return f"Check {' and '.join(starts)}{_shorter_look_back(engine, study)}."


def _shorter_look_back(engine: Engine, study: Study) -> str:
    look_back = engine.value("select getvariable('look_back')")
    keys = ["naive_window", "initial_window", "recent_window"]
    keys += ["history_window"] * engine.value("select getvariable('uses_history')")
    windows = [f"cohort.{key}" for key in keys if getattr(study.cohort, key)[0] == look_back < 0]
    return f", or start {' and '.join(windows)} later" if windows else ""


def _no_initial_fill(engine: Engine, study: Study, rule: str) -> str:
    if _from_omop(study, "fills"):
        types = engine.step("opioids_set_aside")
        if any(is_set_aside for _, is_set_aside in types):
            listed = sorted({drug_type for drug_type, _ in types})
            return (
                "Their opioids were set aside, as the drug_type_concept_id does not say that a "
                f"pharmacy dispensed them. To count them, set drug_types = {listed} under "
                "[sources.omop], leaving out any type that would count a prescription twice."
            )
    if engine.value("select exists (from opioid_fills)"):
        if rule == "followup_after_initial":
            return 'Under [cohort], widen initial_window, or set first_gap_from = "surgery".'
        return (
            "There are opioid fills, but none in these patients' initial_window. Check how the "
            "dates were read. Under [cohort], widen it, or set require_initial_fill = false."
        )
    if engine.value("select exists (from source_fills where drug_class = 'opioid')"):
        return "Every opioid fill was set aside. `markcox check` counts them by reason."
    by_code = "add their NDCs to [sources.products], or " if "products" in study.sources else ""
    return (
        "No fill was recognised as an opioid. `markcox check` lists the products that matched "
        f"nothing. If opioids are among them, {by_code}give their ingredients under [dose.names]."
    )
