"""Numbers as people write them. The decimal mark is decided from the whole column."""

import polars as pl

from .ambiguity import Ambiguous
from .words import folded

_EXPONENT = r"([eE][-+]?[0-9]+)?"
_WITH_POINT = (
    rf"^-?(([0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}|[1-9][0-9]?[0-9]?(,[0-9]{{3}})+(\.[0-9]*)?)$"
)
_WITH_COMMA = rf"^-?(([0-9]+|[0-9]*,[0-9]+){_EXPONENT}|[1-9][0-9]?[0-9]?(\.[0-9]{{3}})+(,[0-9]+)?)$"
_AMOUNT = r"(\d+([.,]\d+)*|[.,]\d+|(\d+ )?\d+/\d+)"
_RANGE = rf"{_AMOUNT} ?([-\u2010-\u2015~x]|to|or) ?{_AMOUNT}"
_BOUND = rf"([<>]=?|[\u2264\u2265~\u2248]|up to|about|approx\.?|max\.?) ?{_AMOUNT}|{_AMOUNT} ?\+"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_UNIT = r"( ?\(?\p{L}{2}[\p{L}(). ]*| [gl])"
_INEXACT = (
    rf"({_RANGE}|{_BOUND}|(\d+ )?\d+/\d+){_UNIT}?|{_AMOUNT}{_UNIT}"
    rf"|\d\d?-{_MONTH}|{_MONTH}-\d\d?"  # what a spreadsheet makes of 1-2
    r"|prn|qs|ud|as (needed|directed|required)"
)


def _plain(text: pl.Series) -> pl.Series:
    """With any minus sign in front, and no spaces or apostrophes between thousands."""
    text = text.str.normalize("NFKC").str.replace("\N{MINUS SIGN}", "-").str.strip_prefix("+")
    text = text.str.replace(r"^\((.+)\)$", "-${1}").str.replace(r"^([^-]+)-$", "-${1}")
    is_grouped = text.str.contains(r"^-?[1-9]\d?\d?([ ']\d{3})+([.,]\d+)?$").fill_null(False)
    return text.str.replace_all("[ ']", "").zip_with(is_grouped, text)


def looks_numeric(text: pl.Series) -> pl.Series:
    return _plain(text).str.contains(f"{_WITH_POINT}|{_WITH_COMMA}").fill_null(False)


def is_inexact(text: pl.Series) -> pl.Series:
    """Whether each value is an amount, but not one plain number: 1-2, <5, 1 bottle, as needed."""
    bare = folded(text).str.replace("\N{FRACTION SLASH}", "/")
    # "30 CR" is a credit, and must not pass for a fill of unknown size.
    is_correction = bare.str.contains(r"\d ?\(?(cr|credit|void|rev|ret|cancel)")
    return (bare.str.contains(f"^(?:{_INEXACT})$") & ~is_correction).fill_null(False)


def shows_decimal_comma(text: pl.Series) -> bool:
    return text.str.contains(r"^-?[\d. ]*\d,(\d\d?|\d{4,})$").any()


def parse_numbers(
    text: pl.Series, decimal: str | None, commas_likely: bool, mixed_styles: bool = False
) -> pl.Series:
    """Null where a value is not a finite number.

    With `mixed_styles`, the values come from files of different styles, so the decimal mark of one
    value says nothing about another's.
    """
    text = _plain(text)
    by_point = _read(text.str.replace_all(",", ""), text.str.contains(_WITH_POINT))
    by_comma = _read(
        text.str.replace_all(r"\.", "").str.replace(",", "."), text.str.contains(_WITH_COMMA)
    )
    if decimal is not None:
        return by_point if decimal == "." else by_comma
    needs_point = (by_point.is_not_null() & by_comma.is_null()).any()
    needs_comma = (by_comma.is_not_null() & by_point.is_null()).any()
    if needs_point != needs_comma and not mixed_styles:
        return by_point if needs_point else by_comma
    two_ways = (by_point != by_comma).fill_null(False)
    if not (needs_comma or commas_likely):
        two_ways &= text.str.contains(",")
    if two_ways.any():
        raise Ambiguous(
            two_ways,
            "the comma or point in this number could mark decimals or thousands. "
            'Set decimal = "." or decimal = ","',
        )
    return by_point.fill_null(by_comma)


def _read(digits: pl.Series, is_valid: pl.Series) -> pl.Series:
    numbers = digits.cast(pl.Float64, strict=False)
    return numbers.set(~(is_valid & numbers.is_finite()).fill_null(False), None)
