"""The section that says how results are shown."""

from pydantic import Field

from .section import Section


class Report(Section):
    title: str | None = None
    synthetic: bool = False
    smallest_count: int = Field(11, ge=1)
