"""The days that the fills cover, beside the days that the study says they do."""

from datetime import date

from markcox.findings import Note
from markcox.ingest.tables.source_table import SourceTable
from markcox.study.records import Cohort


def settle_data_end(cohort: Cohort, fills: SourceTable) -> tuple[date, list[Note]]:
    """Also sets the variables `data_start` and `data_end`, which users' queries can read."""
    engine = fills.engine
    engine.define("fill_dates", str(fills.lookup_of("fill_date")))
    engine.set_variables(
        data_start=cohort.data_start,
        given_data_end=cohort.data_end if isinstance(cohort.data_end, date) else None,
        ends_with_followup=cohort.data_end is None,
        reporting_lag_days=cohort.reporting_lag_days,
    )
    engine.step("data_end")
    data_end, latest, strays = engine.rows(
        "select data_end, latest_fill, stray_fills from coverage"
    )[0]
    if isinstance(cohort.data_end, date):
        early = Note(
            code="fills_end_early",
            text="The fills stop more than a month before data_end. If the extract does too, set "
            "data_end to its last day, or patients will seem not to refill.",
        )
        return data_end, [early] if (data_end - latest).days > 31 else []
    stray = Note(
        code="stray_fill_dates",
        text="{count} fills are dated well after all the others, and did not move data_end.",
        count=strays,
    )
    follows_fills = cohort.data_end == "latest" or data_end == latest
    return data_end, [stray] if strays and follows_fills else []
