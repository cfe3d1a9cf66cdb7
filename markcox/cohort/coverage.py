"""The days that the fills cover, beside the days that the study says they do."""

from datetime import date, timedelta

import polars as pl

from markcox.findings import Note
from markcox.study.cohort import Cohort

_STRAY_SHARE = 0.01  # at most this share of fills (or one fill) can be mistyped future dates
_SHORTEST_SILENCE = 7  # days without a fill, after which a date can be a stray
_RECENT_DAYS = 30  # the days with fills from which the usual silence is learnt


def latest_day(days: pl.DataFrame) -> date:
    """The last `fill_date`, leaving out a few that follow an unusual silence."""
    dates = days["fill_date"]
    silences = dates.diff().dt.total_days().to_list()
    from_here_on = days["rows"].cum_sum(reverse=True)
    is_few = from_here_on <= max(1, _STRAY_SHARE * from_here_on[0])
    for index in is_few.arg_true():
        usual = max(filter(None, silences[max(index - _RECENT_DAYS, 0) : index]), default=None)
        if usual and silences[index] > max(_SHORTEST_SILENCE, 3 * usual):
            return dates[index - 1]
    return dates[-1]


def settle_data_end(cohort: Cohort, days: pl.DataFrame) -> tuple[date, list[Note]]:
    """`days` has the `rows` of each `fill_date`, in order."""
    latest = latest_day(days)
    if isinstance(cohort.data_end, date):
        early = Note(
            code="fills_end_early",
            text="The fills stop more than a month before data_end. If the extract does too, set "
            "data_end to its last day, or patients will seem not to refill.",
        )
        return cohort.data_end, [early] if (cohort.data_end - latest).days > 31 else []
    strays = int(days.filter(pl.col("fill_date") > latest)["rows"].sum())
    stray = Note(
        code="stray_fill_dates",
        text="{count} fills are dated well after all the others, and did not move data_end.",
        count=strays,
    )
    return latest - timedelta(cohort.reporting_lag_days), [stray] if strays else []
