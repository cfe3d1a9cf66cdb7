"""The words that people and systems write for a missing value and for an animal."""

import re

import polars as pl

from markcox.study.sources import Source
from markcox.text import fold

_MISSING = {"na", "n/a", "n.a.", "nan", "nat", "null", "(null)", "<na>", "\\n", "missing"}
_MISSING |= {".", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?"}
# SQL looks prescription numbers up in this list, so it also spells out Excel's own errors.
_MISSING |= {"#n/a", "#null!", "#div/0!", "#name?", "#num!", "#ref!", "#value!", "#spill!"}
# What a spreadsheet shows in place of a value: #DIV/0!, #NAME?, #SPILL! and the rest in any
# language, the hashes of a cell that is too narrow, and LibreOffice's Err:502.
SPREADSHEET_ERROR = r"#[^0-9#]+0?[!?]|#(n/[abd]|nv|н/д|getting_data|saknas)|###+|err:5\d\d"
# In a column of text, these are answers: an insurance of "None", a race of "Unknown".
_MISSING_UNLESS_TEXT = {"none", "nil", "unknown", "unk", "not available", "not recorded"}

_ANIMAL_WORDS = "2 animal veterinary vet pet dog canine cat feline horse equine rabbit bird"
IS_ANIMAL = dict.fromkeys(_ANIMAL_WORDS.split(), True) | {"veterinary patient": True}
IS_ANIMAL |= dict.fromkeys(["1", "h", "human", "person"], False)


def folded(text: pl.Series) -> pl.Series:
    return text.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s+", " ")


def missing_words(source: Source, *, is_text: bool) -> set[str]:
    words = _MISSING | {fold(word) for word in source.missing}
    return words if is_text else words | _MISSING_UNLESS_TEXT


def missing_pattern(source: Source, *, is_text: bool) -> str:
    """A regular expression for a whole cell, in lower case, that is missing."""
    words = map(re.escape, sorted(missing_words(source, is_text=is_text)))
    return "|".join([*words, SPREADSHEET_ERROR])


def is_spreadsheet_error(text: pl.Series) -> pl.Series:
    return text.str.contains(f"(?i)^(?:{SPREADSHEET_ERROR})$").fill_null(False)


def without_missing(text: pl.Series, source: Source, *, is_text: bool) -> pl.Series:
    words = "|".join(map(pl.escape_regex, sorted(missing_words(source, is_text=is_text))))
    # A code such as -99 reads "-99.0" where the file stores it as a number.
    missing = rf"^(?:(?:{words})(?:\.0)?|(?i:{SPREADSHEET_ERROR}))$"
    return text.set(text.str.to_lowercase().str.contains(missing), None)


def decode(text: pl.Series, meanings: dict[str, str] | dict[str, bool]) -> pl.Series:
    """Each word's meaning, or null. The codes 02, 2 and 2.0 are one."""
    by_code = dict(zip(_as_code(pl.Series(list(meanings))), meanings.values(), strict=True))
    kind = pl.Series(list(meanings.values())).dtype
    return _as_code(text).replace_strict(by_code, default=None, return_dtype=kind)


def _as_code(text: pl.Series) -> pl.Series:
    return folded(text).str.replace(r"^0*(\d+)(\.0+)?$", "${1}")
