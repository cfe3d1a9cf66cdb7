"""The section that says when a refresh holds a release back."""

from typing import Annotated

from pydantic import Field

from .section import Section

Share = Annotated[float, Field(ge=0, le=1)]


class Gates(Section):
    """Each is off unless it is set."""

    max_cohort_shrink: Share | None = None
    max_unknown_dose_rise: Share | None = None
    max_source_shrink: Share | None = None
    min_last_month_fills: Share | None = None
    max_estimate_move: float | None = Field(None, gt=0)  # in standard errors
