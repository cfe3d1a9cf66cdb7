"""The section that says how results are shown."""

from typing import Annotated, Literal

from pydantic import Field

from .section import Section

Word = Annotated[str, Field(min_length=1, max_length=60)]


class Report(Section):
    title: str | None = None
    synthetic: bool = False
    smallest_count: int = Field(11, ge=1)
    plot: list[str] | None = Field(None, min_length=1, max_length=12)  # the main figure
    digits: int = Field(3, ge=1, le=6)
    vector_format: Literal["svg", "pdf"] = "svg"
    # Unset, these are a registry's words, or neutral ones for a ready gap table.
    subject_name: Word | tuple[Word, Word] | None = None  # or singular and plural
    event_name: Word | tuple[Word, Word] | None = None
    mark_name: Word | tuple[Word, Word] | None = None
    mark_unit: str | None = None
    time_unit: str | None = None
