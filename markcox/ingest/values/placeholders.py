"""Dates that stand for "no date", such as 0000-00-00, 1900-01-01 and 9999-12-31."""

from datetime import timedelta

import polars as pl

from .dates import is_turn_of_year, parse_dates, without_time

# Zeros, nines, and the limits of databases and spreadsheets. 2958465 is 9999-12-31 to Excel.
_NEVER_A_DATE = (
    r"^(0+([-/.]0+)*|9{8}|9999-99-99|(0001|1753)-01-01|0?1/0?[01]/(0001|1753)|1/0/1900"
    r"|2958465|-?infinity)$"
)
_FIRST_YEAR, _LAST_YEAR, _LAST_SHIFTED_YEAR = 1901, 2098, 2499
_FAR_FUTURE = 2060  # a table whose records are mostly later than this has had its dates shifted
_YEAR = timedelta(366)


class RecordYears:
    """The years in which the surgeries, fills and deaths of one table can have happened.

    De-identified data often has every date shifted into the 2100s.
    """

    def __init__(self, rows: pl.Series, dates: pl.Series, is_shifted: bool | None) -> None:
        """`dates` are the distinct values of the column that dates each record, on `rows` rows."""
        year = dates.dt.year()
        is_evidence = year.is_between(_FIRST_YEAR, _LAST_SHIFTED_YEAR) & ~is_turn_of_year(dates)
        late = rows.filter(is_evidence & (year > _FAR_FUTURE)).sum()
        is_mostly_late = 2 * int(late) > int(rows.filter(is_evidence).sum())
        self.is_shifted = is_mostly_late if is_shifted is None else is_shifted
        self._recorded = dates.filter(is_evidence).sort()

    def would_allow(self, dates: pl.Series) -> bool:
        """Whether any of these excluded dates could be real, had the table counted as shifted."""
        is_late = dates.dt.year().is_between(_LAST_YEAR + 1, _LAST_SHIFTED_YEAR)
        return not self.is_shifted and is_late.any()

    def exclude(self, dates: pl.Series) -> pl.Series:
        year = dates.dt.year()
        last_year = _LAST_SHIFTED_YEAR if self.is_shifted else _LAST_YEAR
        is_outside = ~year.is_between(_FIRST_YEAR, last_year)
        if self.is_shifted and len(self._recorded):
            # 2099-12-31 is still a placeholder if the records are nowhere near it.
            is_near = dates.is_between(self._recorded[0] - _YEAR, self._recorded[-1] + _YEAR)
            is_outside |= (year % 100).is_in([99, 0]) & is_turn_of_year(dates) & ~is_near
        return is_outside.fill_null(False)


def parse_real_dates(text: pl.Series, date_format: str | None) -> pl.Series:
    """Passes over zeros and the like, which would otherwise be day 0 of some count of days."""
    return parse_dates(text.set(_is_never_a_date(text), None), date_format)


def find_placeholders(text: pl.Series, dates: pl.Series, years: RecordYears | None) -> pl.Series:
    """Give `years` only for the dates of care. A birth in 1899 means what it says."""
    return _is_never_a_date(text) | (years.exclude(dates) if years else False)


def _is_never_a_date(text: pl.Series) -> pl.Series:
    return without_time(text).str.contains(_NEVER_A_DATE).fill_null(False)
