"""The section that says how results are shown."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from markcox.errors import InputError, did_you_mean

from .section import Section

Word = Annotated[str, Field(min_length=1, max_length=60)]


class Report(Section):
    title: str | None = None
    synthetic: bool = False
    smallest_count: int = Field(11, ge=1)
    round_counts: int = Field(1, ge=1)  # to the nearest multiple of this
    plot: list[str] | None = Field(None, min_length=1, max_length=12)  # the main figure
    digits: int = Field(3, ge=1, le=6)
    vector_format: Literal["svg", "pdf"] = "svg"
    # Unset, these are a registry's words, or neutral ones for a ready gap table.
    subject_name: Word | tuple[Word, Word] | None = None  # or singular and plural
    event_name: Word | tuple[Word, Word] | None = None
    mark_name: Word | tuple[Word, Word] | None = None
    mark_unit: str | None = None
    time_unit: str | None = None

    @field_validator("smallest_count")
    @classmethod
    def _hides_something(cls, smallest: int) -> int:
        if smallest == 2:
            raise ValueError("'<2' would hide nothing. Use 3 or more, or 1 to show every count")
        return smallest

    def check_covariates(self, names: list[str]) -> None:
        for name in self.plot or ():
            if name not in names:
                raise InputError(
                    f"report.plot: '{name}' is not under [covariates].{did_you_mean(name, names)}"
                )
