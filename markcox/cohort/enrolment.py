"""Finds the span of continuous enrolment that holds each patient's surgery."""

from markcox.findings import Note
from markcox.ingest.sources import Sources
from markcox.ingest.tables.roles import ENROLMENT

_NO_ROWS = "(select '' as patient_id, null::date as start_date, null::date as end_date where false)"


def find_enrolment(sources: Sources) -> None:
    """Makes the table `enrolled`. It is empty if the enrolment rule applies to nobody."""
    engine, rows = sources.engine, None
    if "enrolment" in sources.study.sources:
        table = sources.open("enrolment")
        if lacking := [role.name for role in ENROLMENT if role.name not in table.columns]:
            text = (
                f"[sources.enrolment] has no column {lacking[0]}, so only the study's SQL uses it. "
                "To require continuous enrolment, name patient_id, start_date and end_date with "
                "columns."
            )
            sources.notes.append(Note(code="enrolment_unused", text=text))
        else:
            rows = f"(select patient_id, start_date, end_date from {table.typed()})"
    elif misspelt := [s for s in sources.study.sources if s.lower().startswith("enrol")]:
        text = (
            f"[sources.{misspelt[0]}] does not limit follow-up. To require continuous enrolment, "
            "call it [sources.enrolment]."
        )
        sources.notes.append(Note(code="enrolment_unused", text=text))
    engine.define("enrolment_rows", rows or _NO_ROWS)
    engine.set_variables(
        has_enrolment=rows is not None, enrolment_gap_days=sources.study.cohort.enrolment_gap_days
    )
    engine.step("enrolment")
