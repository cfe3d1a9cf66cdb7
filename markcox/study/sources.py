"""The [sources.NAME] sections: where each table of records is, and how to read it."""

import codecs
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from .section import Section, StudyPath

DAY_COUNTS = ("excel", "sas", "stata", "unix")  # dates stored as a number of days
SameTime = Literal["refuse", "sum", "max"]
Holes = Literal["refuse", "skip", "censor"]
LateEntry = Literal["refuse", "restart"]


def _date_format(text: str) -> str:
    has_parts = all(re.search(part, text) for part in ("%[de]", "%[mbB]", "%[Yy]"))
    date_part = re.sub("%[HI].*", "", text)
    if text not in DAY_COUNTS and (not has_parts or re.search("%(?![dembBYyaA])", date_part)):
        raise ValueError(
            'write a pattern such as "%d/%m/%Y" or "%m/%d/%y", or, for a count of days, one of '
            + ", ".join(DAY_COUNTS)
        )
    return text


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise ValueError('this is no known encoding. Write, for example, "cp1252"') from None
    return codecs.lookup(name).name


DateFormat = Annotated[str, AfterValidator(_date_format)]
Status = Literal["new", "revision", "void", "reversal", "partial"]


class Source(Section):
    path: StudyPath | None = None
    sql: StudyPath | None = None
    sheet: str | None = None
    table: str | None = None
    separator: str | None = Field(None, pattern=r"^[\t -!#-~]$")
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    columns: dict[str, str] = {}
    types: dict[str, Literal["text", "number", "date"]] = {}
    date_format: DateFormat | dict[str, DateFormat] | None = None
    shifted_dates: bool | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[str] = []
    max_unreadable: float = Field(0, ge=0, lt=1)
    # For fills
    status_codes: dict[str, Status] = {}
    ten_digit_ndc: Literal["4-4-2", "5-3-2", "5-4-1"] | None = None
    match_ids: Literal["exact", "loose"] | None = None
    # For events
    same_time: SameTime | None = None
    # For intervals
    holes: Holes | None = None
    late_entry: LateEntry | None = None
    # For omop
    procedure_concepts: list[int] = []
    drug_types: list[int] = []

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if (self.path is None) == (self.sql is None):
            raise ValueError("give either path or sql")
        return self


KEYS_OF_ONE_SOURCE = {
    "status_codes": "fills",
    "ten_digit_ndc": "fills",
    "match_ids": "fills",
    "same_time": "events",
    "holes": "intervals",
    "late_entry": "intervals",
    "procedure_concepts": "omop",
    "drug_types": "omop",
}
