"""Dates as people and programs write them. Their order is decided from the whole column."""

import re
from datetime import date

import polars as pl

from .ambiguity import Ambiguous
from .words import folded

# A timestamp's date is the one written, whatever its time zone.
TIME_OF_DAY = r"(?i)[t\s:,]+\d\d?:\d\d.*$"
_ORACLE_TIME = r"(\d) \d\d\.\d\d\.\d\d(\.\d+)?( [ap]m)?$"

_DAY_ZERO = {
    "excel": date(1899, 12, 30),
    "sas": date(1960, 1, 1),
    "stata": date(1960, 1, 1),
    "unix": date(1970, 1, 1),
}
# Counts of days that are surely Excel's: its 1980 to 2039. A lower count is a likely date to SAS
# and Stata, and so is a higher one if dates were shifted past 2099.
_SURELY_EXCEL = 29_221, 51_134
# With this many dates on each side of the 12th, only 2 columns in 10,000 split there by chance.
_BEYOND_CHANCE = 6
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?<m>{'|'.join(_MONTHS)})[a-z]*"
_DAY = r"(?<d>\d\d?)(?:st|nd|rd|th)?"
_UNAMBIGUOUS = (
    r"^(?<y>\d{4})[-/. ](?<m>\d\d?)[-/. ](?<d>\d\d?)$",
    r"^(?<y>\d{4})(?<m>\d\d)(?<d>\d\d)(?:\.0+|t?\d{4}(?:\d\d)?z?)?$",
    rf"^{_DAY}[-/. ]*{_MONTH}[-/., ]*(?<y>\d{{4}})$",
    rf"^{_MONTH}[-/. ]*{_DAY}[-/., ]+(?<y>\d{{4}})$",
    rf"^(?<y>\d{{4}})[-/. ]{_MONTH}[-/. ]{_DAY}$",
)
_DAY_FIRST = r"^(?<d>\d\d?)[-/. ]+(?<m>\d\d?)[-/. ]+(?<y>\d{4})$"
_MONTH_FIRST = r"^(?<m>\d\d?)[-/. ]+(?<d>\d\d?)[-/. ]+(?<y>\d{4})$"
_SHORT_YEAR = rf"^(\d\d?[-/.]\d\d?[-/.]|\d\d?[- ]?{_MONTH}[- ]?)\d\d$"


def without_time(text: pl.Series) -> pl.Series:
    return folded(text).str.replace(TIME_OF_DAY, "").str.replace(_ORACLE_TIME, "${1}")


def is_turn_of_year(dates: pl.Series) -> pl.Series:
    """1 January and 31 December, on which nearly every placeholder falls."""
    return dates.dt.strftime("%m-%d").is_in(["01-01", "12-31"])


def looks_like_date(text: pl.Series) -> pl.Series:
    """Leaves out bare digits, which could as well be numbers."""
    forms = [re.sub(r"\?<\w>", "", form) for form in (*_UNAMBIGUOUS, _DAY_FIRST, _SHORT_YEAR)]
    bare = without_time(text)
    return (bare.str.contains("|".join(forms)) & ~bare.str.contains(r"^\d+\.?\d*$")).fill_null(
        False
    )


def parse_dates(text: pl.Series, date_format: str | None) -> pl.Series:
    """Null where a value is not a date. A form with only one reading is read under any format."""
    text = without_time(text)
    pattern = None if date_format in _DAY_ZERO else date_format
    dates = _by_pattern(text, pattern) if pattern else pl.Series([None] * len(text), dtype=pl.Date)
    text = text.set(dates.is_not_null(), None).str.replace(
        r"^(mon|tue|wed|thu|fri|sat|sun)\w*,? ", ""
    )
    for form in _UNAMBIGUOUS:
        dates = dates.fill_null(_by_form(text, form))
        if not (dates.is_null() & text.is_not_null()).any():  # usually so after the first form
            return dates
    if date_format is None and (short := text.str.contains(_SHORT_YEAR)).any():
        raise Ambiguous(
            short,
            "a two-digit year leaves the century and the order in doubt. Set date_format, such "
            'as "%m/%d/%y" or "%d-%b-%y",',
        )
    dates = dates.fill_null(_by_day_count(text, None if pattern else date_format))
    ordered = _by_order(text, pattern)
    if date_format is None and _is_half_converted(dates, ordered):
        raise Ambiguous(
            dates.is_not_null(),
            "only the dates with a day up to 12 are stored as dates, so a spreadsheet may have "
            "swapped their day and month. Export them again or, if they are right, set date_format",
        )
    return dates.fill_null(ordered)


def _is_half_converted(stored: pl.Series, typed: pl.Series) -> bool:
    """A month-first spreadsheet converts 10/01/2019, wrongly, and leaves 13/01/2019 as text."""
    if min(stored.count(), typed.count()) < _BEYOND_CHANCE:
        return False
    return (stored.dt.day() <= 12).all() and (typed.dt.day() > 12).all()


def _credible(dates: pl.Series) -> pl.Series:
    return dates.set(~dates.dt.year().is_between(1800, 9999).fill_null(False), None)


def _by_pattern(text: pl.Series, pattern: str) -> pl.Series:
    date_part = re.sub("[T :,]*%[HI].*", "", pattern)
    if date_part in ("%m%d%Y", "%d%m%Y"):  # a spreadsheet drops the leading zero
        text = text.str.replace(r"^(\d{7})$", "0${1}")
    return _credible(text.str.to_date(date_part, strict=False))


def _by_form(text: pl.Series, form: str) -> pl.Series:
    parts = text.str.extract_groups(form).struct.unnest()
    month = parts["m"].replace({month: str(i + 1) for i, month in enumerate(_MONTHS)})
    iso = parts["y"] + "-" + month.str.zfill(2) + "-" + parts["d"].str.zfill(2)
    return _credible(iso.str.to_date("%Y-%m-%d", strict=False))


def _by_order(text: pl.Series, pattern: str | None) -> pl.Series:
    day_first, month_first = _by_form(text, _DAY_FIRST), _by_form(text, _MONTH_FIRST)
    if pattern and re.match("%[dem]", pattern):
        return month_first if pattern.startswith("%m") else day_first
    only_day_first = day_first.is_not_null() & month_first.is_null()
    only_month_first = month_first.is_not_null() & day_first.is_null()
    cure = 'Set date_format = "%d/%m/%Y" or date_format = "%m/%d/%Y"'
    if only_day_first.any() and only_month_first.any():
        rarer = min(only_day_first, only_month_first, key=lambda found: found.sum())
        raise Ambiguous(rarer, f"this column has both day-first and month-first dates. {cure}")
    is_dotted = text.str.contains(".", literal=True)
    for alike in (is_dotted, ~is_dotted):  # 1/16/2019 says nothing of 05.03.2019
        is_settled = ((only_day_first | only_month_first) & alike).any()
        if not is_settled and (two_ways := (day_first != month_first) & alike).any():
            raise Ambiguous(two_ways, f"this column could be day-first or month-first. {cure}")
    return day_first if only_day_first.any() else month_first


def _by_day_count(text: pl.Series, counted_by: str | None) -> pl.Series:
    count = r"-?\d{1,5}|1\d{5}" if counted_by else r"[1-9]\d{4}|1[0-4]\d{4}"
    days = text.str.extract(rf"^({count})(\.\d+)?$").cast(pl.Int32, strict=False)
    offset = (_DAY_ZERO[counted_by or "excel"] - _DAY_ZERO["unix"]).days
    dates = _credible((days + offset).cast(pl.Date))
    if counted_by is None:
        is_low, is_high = days < _SURELY_EXCEL[0], days > _SURELY_EXCEL[1]
        is_high &= ~is_turn_of_year(dates)
        is_doubtful = is_low | (is_high & (2 * is_high.sum() > days.count()))
        if is_doubtful.any():
            raise Ambiguous(
                is_doubtful,
                "this is a count of days, and programs count from different dates. Set "
                'date_format to "excel", "sas", "stata" or "unix"',
            )
    return dates
