"""A user's table of events, subjects or intervals, with its cells checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import polars as pl

from markcox.errors import InputError

_MICROSECONDS_PER_DAY = 86_400_000_000
NUMBERS = "numbers"


@dataclass(frozen=True, repr=False)  # a repr would put subjects' rows in logs
class InputTable:
    label: str
    roles: pl.DataFrame  # the columns that have a meaning, under our names for them
    others: pl.DataFrame  # the columns to carry into the gap table, row for row
    headers: Mapping[str, str] = field(default_factory=dict)  # the user's name for each role
    locate: Callable[[int], str] | None = None  # from a row's index to its file and row

    def place(self, role: str) -> str:
        return f"{self.label}, {self.headers.get(role, role)}"

    def refuse(self, rows: pl.Series, role: str, fault: str) -> None:
        """Raises if there are any `rows`, which are indices. It names no value and no count."""
        if len(rows):
            first = rows.sort()[0]
            where = self.locate(first) if self.locate else f"{self.label}, row {first + 1}"
            others = " and others" if len(rows) > 1 else ""
            raise InputError(f"{where}{others}, {self.headers.get(role, role)}: {fault}")

    def ids(self) -> pl.Series:
        """Subjects' ids as text, so that 7, 7.0 and "7" are one subject."""
        ids = self.roles["subject"]
        if ids.dtype.is_float():
            ids = ids.fill_nan(None)
        self.refuse(ids.is_null().arg_true(), "subject", "this is empty. Every row needs its id.")
        text = ids.cast(pl.String)
        return text.str.strip_suffix(".0") if ids.dtype.is_float() else text

    def flags(self, role: str, cure: str) -> pl.Series:
        values = self._numbers(role, cure)
        is_other = ((values != 0) & (values != 1)).fill_null(True)
        self.refuse(is_other.arg_true(), role, f"this is neither 1 nor 0. {cure}")
        return values == 1

    def marks(self) -> pl.Series:
        if "mark" not in self.roles.columns:
            return pl.repeat(None, self.roles.height, dtype=pl.Float64, eager=True)
        return self._numbers("mark", "Convert it to numbers, and leave an unknown mark empty.")

    def _numbers(self, role: str, cure: str) -> pl.Series:
        column = self.roles[role]
        if not (column.dtype.is_numeric() or column.dtype == pl.Boolean or column.is_null().all()):
            raise InputError(f"{self.place(role)}: this holds {column.dtype.base_type()}. {cure}")
        return column.cast(pl.Float64).fill_nan(None)

    def times(self, role: str, cure: str) -> tuple[pl.Series, str]:
        """The times as numbers, with dates in days, and the kind of clock that they are on."""
        column = self.roles[role]
        if column.dtype == pl.String:
            dates = column.str.to_date("%Y-%m-%d", strict=False)
            is_iso = column.str.contains(r"^\d{4}-") & dates.is_not_null()
            fault = (
                "this is text, and not a date such as 2019-12-31. Convert it to a date or number."
            )
            self.refuse((~is_iso & column.is_not_null()).arg_true(), role, fault)
            column = dates
        if column.dtype in (pl.Date, pl.Datetime):
            values, clock = _days(column)
        elif column.dtype == pl.Duration:
            values, clock = column.dt.total_microseconds() / _MICROSECONDS_PER_DAY, NUMBERS
        else:
            values, clock = self._numbers(role, "Convert it to dates or numbers."), NUMBERS
            if _are_dates_as_digits(values):
                raise InputError(
                    f"{self.place(role)}: these numbers look like dates such as 20191231, and "
                    "their differences are not days. Convert them to dates, or in a study set "
                    f'types = {{ {role} = "date" }}.'
                )
        is_unknown = values.is_finite().not_().fill_null(True)
        self.refuse(is_unknown.arg_true(), role, f"this is empty or infinite. {cure}")
        return values, clock


def _days(column: pl.Series) -> tuple[pl.Series, str]:
    """Days by the local clock, so that a change to summer time makes no day shorter."""
    zone = getattr(column.dtype, "time_zone", None)
    local = column.dt.replace_time_zone(None) if zone else column.cast(pl.Datetime("us"))
    whole_days = local.dt.date().cast(pl.Int32).cast(pl.Float64)
    fraction = local.dt.time().cast(pl.Int64) / (1_000 * _MICROSECONDS_PER_DAY)
    if (fraction == 0).all():
        return whole_days, "dates"
    return whole_days + fraction, "dates with a time of day" + (f" in {zone}" if zone else "")


def _are_dates_as_digits(values: pl.Series) -> bool:
    if not values.count() or not (values.is_between(19e6, 21e6) & (values % 1 == 0)).all():
        return False
    digits = values.drop_nulls().cast(pl.Int64).cast(pl.String)
    return not digits.str.to_date("%Y%m%d", strict=False).has_nulls()


def require_one_clock(clocks: Mapping[str, str]) -> None:
    """`clocks` has the kind of clock of each column of times, by the column's place."""
    (first, kind), *others = clocks.items()
    for place, other in others:
        if other != kind:
            raise InputError(
                f"{place}: this holds {other}, but {first} holds {kind}. Give every time in the "
                "same form."
            )
