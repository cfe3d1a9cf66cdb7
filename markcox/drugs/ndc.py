"""National Drug Codes, in any spelling, as the eleven digits of the 5-4-2 layout."""

import re

_LAYOUTS = {"4-4-2": 0, "5-3-2": 5, "5-4-1": 9}  # where ten digits lack their zero


def readings(written: str, ten_digit_layout: str | None = None) -> list[str]:
    """The codes that `written` could be: one, but up to three for ten bare digits, or none."""
    text = re.sub(r"\.0+$", "", written.strip("'\"= ")).replace("*", "0")
    segments = re.fullmatch(r"([0-9]{1,5})\W+([0-9]{1,4})\W+([0-9]{1,2})", text)
    if segments:
        return [segments[1].zfill(5) + segments[2].zfill(4) + segments[3].zfill(2)]
    if padded := re.fullmatch(r"(?:N4)?([0-9]{5})-?([0-9]{4})-?([0-9]{2})", text):  # N4: on a claim
        return ["".join(padded.groups())]
    if not re.fullmatch("0?[0-9]{5,11}", text):
        return []
    if len(text) != 10:
        return [text.zfill(11)[-11:]]  # a spreadsheet dropped its leading zeros
    gaps = [_LAYOUTS[ten_digit_layout]] if ten_digit_layout else _LAYOUTS.values()
    return list(dict.fromkeys(f"{text[:gap]}0{text[gap:]}" for gap in gaps))


def is_rounded(written: str) -> bool:
    """As 5.40176E+10, which no longer says which product it was."""
    return bool(re.fullmatch(r"\d([.,]\d+)?[eE]\+\d+", written))


def product_readings(written: str, ten_digit_layout: str | None = None) -> list[str]:
    """The nine digits of labeler and product that `written` could be or begin with.

    Every package size of a product shares them.
    """
    found = [code[:9] for code in readings(written, ten_digit_layout)]
    return list(dict.fromkeys([*found, *filter(None, [without_package(written)])]))


def without_package(written: str) -> str | None:
    """`written` as nine digits, if it could be a code that has no package: 0406-0512."""
    text = re.sub(r"\.0+$", "", written.strip("'\"= "))
    if segments := re.fullmatch(r"([0-9]{4,5})\W+([0-9]{3,4})", text):
        return segments[1].zfill(5) + segments[2].zfill(4)
    return text.zfill(9) if re.fullmatch("[0-9]{5,9}", text) else None


def hyphenated(code: str) -> str:
    """Eleven digits in a form that a spreadsheet leaves alone."""
    return f"{code[:5]}-{code[5:9]}-{code[9:]}"
