"""What is counted about the surgeries and the cohort, once its rules have been applied."""

from datetime import date

from markcox.db.engine import Engine
from markcox.findings import Findings, Note, QualityCheck
from markcox.study import Study

_LOOK_BACK_SLACK = 31  # days


def cohort_findings(engine: Engine, study: Study, first_fill: date) -> Findings:
    limit = study.dose.implausible_above
    checks = _counted(
        engine,
        "surgeries",
        dates_out_of_order=(
            "Surgeries dated after the discharge or the death",
            "least(discharge_date, death_date) < surgery_date",
        ),
    )
    checks += _counted(
        engine,
        "followup left join opioid_use using (patient)",
        fills_after_death=("Patients with an opioid fill after death", "fills_after_death > 0"),
    )
    checks += _counted(
        engine,
        "refills",
        unknown_dose=("Refills of unknown dose", "ome is null"),
        implausible_dose=(f"Refills of more than {limit:,.0f} OME", f"ome > {limit}"),
    )
    notes = [
        Note(code=code, text=text, count=count)
        for code, (text, condition) in _warnings(study, first_fill).items()
        if (count := engine.value(f"select count(*) from candidates where {condition}"))
    ]
    return Findings(checks=checks, notes=notes)


def _counted(engine: Engine, table: str, **checks: tuple[str, str]) -> list[QualityCheck]:
    counts = ", ".join(f"count(*) filter ({condition})" for _, condition in checks.values())
    total, *found = engine.rows(f"select count(*), {counts} from {table}")[0]
    return [
        QualityCheck(code=code, label=label, count=count, total=total)
        for (code, (label, _)), count in zip(checks.items(), found, strict=True)
    ]


def _warnings(study: Study, first_fill: date) -> dict[str, tuple[str, str]]:
    """Each warning's text, and the condition on `candidates` that it counts."""
    warnings = {
        "merged_surgeries": (
            "{count} patients have several surgeries on the chosen day. A covariate on which those "
            "rows disagree is missing.",
            "patient_id in (from tied)",
        )
    }
    if study.cohort.sql:
        warnings["no_surgery_row"] = (
            "{count} patients have no surgery on the date that the cohort query gives, so they "
            "lack any covariate that it does not select.",
            "patient_id not in (select patient_id from chosen_rows)",
        )
        warnings["no_initial_fill"] = (
            "{count} patients have no fill in initial_window, so their first fill after surgery "
            "is a refill. If it should not be, select initial_fill_date in the cohort query.",
            "initial_day is null and not getvariable('initial_is_given')",
        )
    elif study.cohort.opioid_naive:
        start = study.cohort.naive_window[0] + _LOOK_BACK_SLACK
        warnings["short_look_back"] = (
            "The look-back of {count} patients starts over a month before the earliest fill, so "
            "they may only seem opioid-naive. Set data_start to the fills' first day.",
            f"first_day is null and surgery_date + ({start}) < date '{first_fill}'",
        )
    return warnings
