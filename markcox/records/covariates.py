"""Decides from a column's values whether it is a number, yes or no, a date, or levels."""

import re
from collections.abc import Collection, Iterable

import polars as pl

from ..findings import Note
from ..study.records import Source
from .ambiguity import Ambiguous
from .dates import looks_like_date, parse_dates
from .numbers import looks_numeric, parse_numbers
from .parsing import declared_types, distinct_values, placed
from .table import Table
from .words import YES_NO, decode, folded, without_missing

_MANY_VALUES = 20  # more, each a number and a unit, are measurements and not bands


def type_columns(table: Table, columns: Iterable[str], categorical: Collection[str]) -> list[Note]:
    """Only the columns that a study uses are typed, so a fault in another costs nothing."""
    declared = declared_types(table)
    untyped = [c for c in columns if c not in declared and table.lookup_of(c) is None]
    stored = table.layout.types
    gathered = {
        column: distinct_values(table, column)
        for column in untyped
        if column not in table.layout.tidy_columns and stored[column] not in ("DATE", "TIMESTAMP")
    }
    merged = []
    for column, distinct in gathered.items():
        is_text = stored[column] == "VARCHAR"
        source = table.source if is_text else table.source.model_copy(update={"decimal": "."})
        with placed(table, distinct, column):
            values = infer(
                distinct.values.select(text="k0", rows="rows"),
                column,
                source,
                commas_likely=table.layout.decimal_commas,
                is_categorical=column in categorical,
            )
        table.add_lookup(distinct, values.to_frame(column))
        spellings = distinct.values["k0"].filter(values.is_not_null()).n_unique()
        if values.dtype == pl.String and values.drop_nulls().n_unique() < spellings:
            merged.append(column)
    text = f"Levels that differ only in case or spaces were merged in {', '.join(merged)}."
    return [Note(code="levels_merged", text=text)] if merged else []


def infer(
    distinct: pl.DataFrame,
    column: str,
    source: Source,
    *,
    commas_likely: bool,
    is_categorical: bool,
) -> pl.Series:
    """The value of each distinct `text`, which is on so many `rows`."""
    text, rows = without_missing(distinct["text"], source, is_text=True), distinct["rows"]
    strict = without_missing(text, source, is_text=False)
    is_given = strict.is_not_null()
    if not is_given.any():
        return unify_levels(text, rows)
    if _is_yes_no(text):
        return decode(text, YES_NO)
    is_number = looks_numeric(strict)
    # Codes such as 007 would lose their zeros as numbers, and long ones their last digits.
    if strict.str.contains(r"^(0\d+|\d{16,})$").any() and not _is_named_as_date(column):
        return unify_levels(text, rows)
    if (looks_like_date(strict) | (is_number & _is_named_as_date(column)) | ~is_given).all():
        pattern = source.date_format if isinstance(source.date_format, str) else None
        dates = parse_dates(strict, pattern)
        if (is_wrong := dates.is_null() & is_given).any() and not is_number.any():
            raise Ambiguous(is_wrong, "this is not a date. Correct it, or set date_format")
        if not is_wrong.any():
            return dates
    if (is_number == is_given).all() and not (
        is_categorical and strict.null_count() > text.null_count()
    ):
        numbers = parse_numbers(strict, source.decimal, commas_likely)
        _refuse_strays(numbers.is_null() & is_given, column)
        is_whole = ((numbers == numbers.round()) & (numbers.abs() < 2**53)).all()
        return numbers.cast(pl.Int64) if is_whole else numbers
    if not is_categorical:
        has_unit = strict.str.contains(r"^[$<>]? ?\d[\d.,]* ?[^\d]*$").fill_null(False)
        is_measured = has_unit if has_unit.sum() > _MANY_VALUES else is_number
        if rows.filter(is_measured).sum() * 2 > rows.filter(is_given).sum():
            _refuse_strays(is_given & ~is_number, column)
    return unify_levels(text, rows)


def _is_named_as_date(column: str) -> bool:
    return bool(re.search(r"(^|_)(date|dt|dob)(_|$)", column))


def _is_yes_no(text: pl.Series) -> bool:
    """Not 0 and 1 alone, which are numbers, nor F without T, which may be female."""
    words = set(folded(text).drop_nulls())
    is_spelt = any(word.isalpha() for word in words) and ("f" not in words or "t" in words)
    return is_spelt and words <= YES_NO.keys()


def _refuse_strays(is_stray: pl.Series, column: str) -> None:
    if is_stray.any():
        raise Ambiguous(
            is_stray,
            "this is not a plain number, in a column that is mostly numbers. Correct it, list the "
            f'word under missing, or, for levels, set types = {{ {column} = "text" }}',
        )


def level_keys(text: pl.Series) -> pl.Series:
    """Equal for spellings of one level: in another case, with other spaces, or Y for Yes."""
    keys = folded(text).str.replace(r"^(-?\d+)\.0+$", "${1}").str.replace_all(" ", "")
    return keys.replace({"y": "yes", "n": "no"})


def unify_levels(text: pl.Series, rows: pl.Series) -> pl.Series:
    """Spells each level as it most often is."""
    spelt = (
        text.str.normalize("NFC").str.replace_all(r"\s+", " ").str.replace(r"^(\d+)\.0+$", "${1}")
    )
    frame = pl.DataFrame({"spelt": spelt, "key": level_keys(text), "rows": rows})
    frame = frame.with_columns(pl.col("rows").sum().over("spelt"))
    usual = pl.col("spelt").sort_by(["rows", "spelt"], descending=[True, False]).first()
    return frame.select(usual.over("key")).to_series()
