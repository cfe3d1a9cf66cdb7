"""The [cohort] section: who is in the study, and for how long they are followed."""

import re
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt, model_validator

from .section import Section, StudyPath


def _days(window: tuple[int, int]) -> tuple[int, int]:
    if not -36_500 <= window[0] <= window[1] <= 36_500:
        raise ValueError("write the earlier day first, and stay within 100 years of surgery")
    return window


def _day(value: Any) -> Any:
    # Pydantic would read a bare number as seconds since 1970.
    if not isinstance(value, date) and not re.fullmatch(r"\d{4}-\d\d-\d\d|latest", str(value)):
        raise ValueError("write a date such as 2019-12-31")
    return value


DayWindow = Annotated[tuple[StrictInt, StrictInt], AfterValidator(_days)]


class Cohort(Section):
    data_end: Annotated[date | Literal["latest"], BeforeValidator(_day)] | None = None
    reporting_lag_days: int = Field(0, ge=0, le=3_650)
    data_start: Annotated[date, BeforeValidator(_day)] | None = None
    enrolment_gap_days: int = Field(0, ge=0, le=3_650)
    sql: StudyPath | None = None
    criteria: dict[str, str] = {}
    opioid_naive: bool = True
    naive_window: DayWindow = (-365, -31)
    require_initial_fill: bool = True
    initial_window: DayWindow = (0, 14)
    history_window: DayWindow = (-365, -1)
    recent_window: DayWindow = (-30, -1)  # in days from the start of each gap
    first_gap_from: Literal["surgery", "initial_fill"] = "surgery"

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.reporting_lag_days and self.data_end != "latest":
            raise ValueError('reporting_lag_days needs data_end = "latest"')
        if self.data_start and isinstance(self.data_end, date) and self.data_start >= self.data_end:
            raise ValueError("data_start must be before data_end")
        if self.recent_window[1] > 0:
            raise ValueError(
                "recent_window must end by day 0, when the gap starts. A later fill would use "
                "the future to explain it"
            )
        for rule in ("opioid_naive", "require_initial_fill"):
            if self.sql and rule in self.model_fields_set and getattr(self, rule):
                raise ValueError(
                    f"{rule} is a rule of the default cohort, which sql replaces. Write the rule "
                    "in the query, or under [cohort.criteria]"
                )
        return self
