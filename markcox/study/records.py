"""The sections that say where records are, how doses are found, and who is in the cohort."""

import codecs
import re
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt, model_validator

from markcox.errors import InputError, did_you_mean

from .section import Section, StudyPath

DAY_COUNTS = ("excel", "sas", "stata", "unix")  # dates stored as a number of days
FACTOR_SETS = {"cdc2022": "CDC 2022", "cdc2018": "CDC 2018"}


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


def _days(window: tuple[int, int]) -> tuple[int, int]:
    if not -36_500 <= window[0] <= window[1] <= 36_500:
        raise ValueError("write the earlier day first, and stay within 100 years of surgery")
    return window


def _day(value: Any) -> Any:
    # Pydantic would read a bare number as seconds since 1970.
    if not isinstance(value, date) and not re.fullmatch(r"\d{4}-\d\d-\d\d|latest", str(value)):
        raise ValueError("write a date such as 2019-12-31")
    return value


DateFormat = Annotated[str, AfterValidator(_date_format)]
DayWindow = Annotated[tuple[StrictInt, StrictInt], AfterValidator(_days)]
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
    decimal: Literal[".", ","] | None = None
    missing: list[str] = []
    max_unreadable: float = Field(0, ge=0, lt=1)
    # For fills
    status_codes: dict[str, Status] = {}
    ten_digit_ndc: Literal["4-4-2", "5-3-2", "5-4-1"] | None = None
    match_ids: Literal["exact", "loose"] | None = None
    # For omop
    procedure_concepts: list[int] = []
    drug_types: list[int] = []

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if (self.path is None) == (self.sql is None):
            raise ValueError("give either path or sql")
        return self


class Cohort(Section):
    data_end: Annotated[date | Literal["latest"], BeforeValidator(_day)] | None = None
    reporting_lag_days: int = Field(0, ge=0, le=3_650)
    data_start: Annotated[date, BeforeValidator(_day)] | None = None
    sql: StudyPath | None = None
    criteria: dict[str, str] = {}
    opioid_naive: bool = True
    naive_window: DayWindow = (-365, -31)
    require_initial_fill: bool = True
    initial_window: DayWindow = (0, 14)
    history_window: DayWindow = (-365, -1)
    first_gap_from: Literal["surgery", "initial_fill"] = "surgery"

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.reporting_lag_days and self.data_end != "latest":
            raise ValueError('reporting_lag_days needs data_end = "latest"')
        if self.data_start and isinstance(self.data_end, date) and self.data_start >= self.data_end:
            raise ValueError("data_start must be before data_end")
        for rule in ("opioid_naive", "require_initial_fill"):
            if self.sql and rule in self.model_fields_set and getattr(self, rule):
                raise ValueError(
                    f"{rule} is a rule of the default cohort, which sql replaces. Write the rule "
                    "in the query, or under [cohort.criteria]"
                )
        return self


class Dose(Section):
    factors: Literal["cdc2022", "cdc2018"] | None = None
    own_factors: dict[str, Annotated[float, Field(gt=0)]] = {}
    names: dict[str, str] = {}
    implausible_above: float = Field(21_600, gt=0)


class DuckDB(Section):
    memory_limit: str = Field("4GB", pattern=r"^\d+(\.\d+)? ?[MGT]i?B$")
    threads: int | None = Field(None, ge=1)


_KEYS_OF_ONE_SOURCE = {
    "status_codes": "fills",
    "ten_digit_ndc": "fills",
    "match_ids": "fills",
    "procedure_concepts": "omop",
    "drug_types": "omop",
}


class RecordSections(Section):
    sources: dict[str, Source]
    cohort: Cohort = Cohort()
    dose: Dose = Dose()
    duckdb: DuckDB = DuckDB()

    @model_validator(mode="after")
    def _sources_are_whole(self) -> Self:
        for name, source in self.sources.items():
            if not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name):
                raise InputError(f"sources.{name}: name a source with letters, digits and _.")
            for key, owner in _KEYS_OF_ONE_SOURCE.items():
                if getattr(source, key) and name != owner:
                    raise InputError(f"sources.{name}.{key}: this belongs under [sources.{owner}].")
        if "gaps" in self.sources:
            self._check_gap_source()
        elif "omop" in self.sources:
            self._check_omop_source()
        else:
            self._check_registry_sources()
        return self

    def _check_gap_source(self) -> None:
        unused = [f"cohort.{key}" for key in sorted(self.cohort.model_fields_set - {"criteria"})]
        unused += [f"dose.{key}" for key in sorted(self.dose.model_fields_set)]
        if unused:
            raise InputError(f"{unused[0]}: this has no effect on a ready gap table. Remove it.")

    def _check_omop_source(self) -> None:
        if self.sources["omop"].path is None:
            raise InputError("sources.omop: give the path of a folder of tables, or a database.")
        if not self.sources["omop"].procedure_concepts and "surgeries" not in self.sources:
            raise InputError(
                "sources.omop: give procedure_concepts, the concept ids that count as surgery."
            )

    def _check_registry_sources(self) -> None:
        for name in ("surgeries", "fills"):
            if name not in self.sources:
                misspelt = [given for given in self.sources if did_you_mean(given, [name])]
                raise InputError(
                    f"[sources.{name}] is required, unless [sources.gaps] or [sources.omop] takes "
                    "its place." + (f" Is '{misspelt[0]}' misspelt?" if misspelt else "")
                )
        if self.cohort.data_end is None:
            raise InputError(
                "cohort.data_end is required: the last day that the fills cover, such as "
                '2019-12-31, or "latest".'
            )
