"""Words for what is counted about the surgeries and the cohort, once its rules have applied."""

from markcox.db.engine import Engine
from markcox.findings import Findings, Note, QualityCheck
from markcox.study import Study

_WARNINGS = {
    "faulty_spans": "{count} rows of [sources.enrolment] have no start_date, or end before they "
    "start. They were not used.",
    "near_enrolment_ids": "{count} patients were excluded as not enrolled, though an id in "
    "[sources.enrolment] differs from theirs only in leading zeros or letter case. If they are the "
    "same patients, export the ids again as text.",
    "merged_surgeries": "{count} patients have several surgeries on the chosen day. A covariate on "
    "which those rows disagree is missing.",
    "no_surgery_row": "{count} patients have no surgery on the date that the cohort query gives, "
    "so they lack any covariate that it does not select.",
    "no_initial_fill": "{count} patients have no fill in initial_window, so their first fill after "
    "surgery is a refill. If it should not be, select initial_fill_date in the cohort query.",
    "short_look_back": "The look-back of {count} patients starts over a month before the earliest "
    "fill, so they may only seem opioid-naive. Set data_start to the fills' first day.",
}


def cohort_findings(engine: Engine, study: Study, initial_is_given: bool) -> Findings:
    limit = study.dose.implausible_above
    engine.set_variables(implausible_above=limit)
    counts = {code: (count, total) for code, count, total in engine.step("cohort_counts")}
    labels = {
        "dates_out_of_order": "Surgeries dated after the discharge or the death",
        "fills_after_death": "Patients with an opioid fill after death",
        "unknown_dose": "Refills of unknown dose",
        "implausible_dose": f"Refills of more than {limit:,.0f} OME",
    }
    has_query = study.cohort.sql is not None
    applies = {
        "no_initial_fill": has_query and not initial_is_given,
        "short_look_back": not has_query and study.cohort.opioid_naive,
    }
    return Findings(
        checks=[
            QualityCheck(code=code, label=label, count=counts[code][0], total=counts[code][1])
            for code, label in labels.items()
        ],
        notes=[
            Note(code=code, text=text, count=counts[code][0])
            for code, text in _WARNINGS.items()
            if counts[code][0] and applies.get(code, True)
        ],
    )
