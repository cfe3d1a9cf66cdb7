"""An opioid's strength per tablet, mL or patch, from what a pharmacy typed. In doubt, none."""

import re
from dataclasses import dataclass

from . import vocabulary

_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_AMOUNT = re.compile(rf"({_NUMBER}) ?(mg|mcg|g\b|gm\b|%)?")
_PER = re.compile(rf"/ ?({_NUMBER})? ?(ml|cc|hr|hour|h|spray|actuat\w*|act|dose)\b")
# A stretch of a name that holds only numbers and their units.
_RUN = re.compile(
    rf"{_NUMBER}(?:[-/ ]|{_NUMBER}|mg|mcg|%|(?:ml|cc|hr|hour|h|spray|actuat|g|gm)\b)*"
)
_NOT_A_STRENGTH = re.compile(
    rf"(#|\bno\.? ?)\d+"
    rf"|(?<![\d./])(?<!/ ){_NUMBER}[ -]?(ml|hrs?|hours?|h|ct|count|pack|days?)\b"
    rf"|(?<![\d./])(?<!/ ){_NUMBER} ?(tabs|tablets|caps|capsules|ea|each)\b"
    r"|\b(c-?|[a-z][a-z]?|tab|cap|mso)\d+[a-z]?\b(?![./-]\d| ?(mg|mcg))"  # TB24, C-2, Q4H
)
# "7.5-325/15" and "5 mg/5": a liquid's volume has lost its unit, as in a name cut to fit a field.
_VOLUME_WITHOUT_UNIT = re.compile(r"((?:-[\d. ]+|mg ?)/ ?(?:5|10|15))$")
_PAIR_IN_A_VOLUME = re.compile(r"-[\d. ]+(?:mg ?)?/ ?(?:5|10|15)$")
_CUT_IN_THE_VOLUME = re.compile(r"(?:-[\d. ]+|mg ?)/ ?(?:[15]|10|15)?$")
_CODEINE_ELIXIR = re.compile(r"^(120\D+12|12\D+120)\b")  # with acetaminophen, in 5 mL
# What a spreadsheet makes of 5-10, and the like.
_MANGLED = re.compile(r"^-|\d{4}-\d\d-\d\d|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\b")
_GRAINS = {"gr", "grain", "grains"}
_MILLIGRAMS = {"mg": 1.0, "mcg": 0.001, "g": 1000.0, "gm": 1000.0}
_ANTAGONISTS = {"naloxone", "naltrexone", "embeda", "targin", "targiniq", "troxyca"}


@dataclass(frozen=True)
class _Marketed:
    """More than these is another ingredient's strength, or a slip."""

    most_per_unit: float
    most_per_ml: float
    in_combinations: tuple[float, ...] = ()
    alone: tuple[float, ...] = ()  # the other strengths of its tablets and capsules


_MARKETED = {  # mg
    "butorphanol": _Marketed(0, 10),
    "codeine": _Marketed(65, 6, (7.5, 8, 10, 12, 15, 16, 30, 60), alone=(15, 30, 60)),
    "dihydrocodeine": _Marketed(120, 3, (16, 32)),
    "hydrocodone": _Marketed(
        120, 3, (2.5, 5, 7.5, 10), alone=(15, 20, 30, 40, 50, 60, 80, 100, 120)
    ),
    "hydromorphone": _Marketed(64, 10, alone=(2, 3, 4, 8, 12, 16, 32)),
    "levomethadyl": _Marketed(0, 10),
    "levorphanol": _Marketed(4, 2, alone=(2, 3)),
    "meperidine": _Marketed(100, 20, (50,), alone=(50, 100)),
    "methadone": _Marketed(40, 20, alone=(5, 10, 40)),
    "morphine": _Marketed(
        200, 50, alone=(5, 10, 15, 20, 30, 40, 45, 50, 60, 75, 80, 90, 100, 120, 200)
    ),
    "opium": _Marketed(65, 10, (30, 60)),
    "oxycodone": _Marketed(
        160, 20, (2.5, 4.5, 5, 7.5, 10), alone=(9, 13.5, 15, 18, 20, 27, 30, 36, 40, 60, 80)
    ),
    "oxymorphone": _Marketed(40, 0, alone=(5, 7.5, 10, 15, 20, 30, 40)),
    "pentazocine": _Marketed(50, 0, (12.5, 25, 50)),
    "propoxyphene": _Marketed(100, 10, (32, 50, 65, 100)),
    "tapentadol": _Marketed(250, 20, alone=(50, 75, 100, 150, 200, 250)),
    "tramadol": _Marketed(300, 100, (37.5, 44, 75), alone=(25, 50, 100, 150, 200, 300)),
}
_ANY = _Marketed(1000, 100)  # for an opioid whose factor is the user's own
_FENTANYL_MCG = {"fentanyl patch": (12, 100), "fentanyl": (50, 1600)}


@dataclass(frozen=True)
class _Written:
    amounts: list[tuple[float, str | None]]  # each with its unit
    per: str | None  # "ml", "hour" or "spray"
    volume: float


def plain_text(text: str) -> str:
    text = re.sub(r"(?<![a-z])(\N{GREEK SMALL LETTER MU}g|ug)\b", "mcg", text)
    text = re.sub(r"\bi\.([vm])\b", r"i\1", text)
    text = re.sub(r"\b([1-9]),(\d{3})\b", r"\1\2", text)
    text = re.sub(r"(?:/ ?| per )(?:tsp|teaspoon(?:ful)?)\b", "/5 ml", text)
    text = re.sub(r"(?:/ ?| per )(?:tbsp|tablespoon(?:ful)?)\b", "/15 ml", text)
    text = re.sub(r" per |(?<=g) in (?=\d)", "/", text)
    return re.sub(r"(?<=\d),(?=\d)", ".", re.sub("[\N{EN DASH}\N{EM DASH}]", "-", text))


def strength_in_name(name: str, ingredient: str, opioid_at: int, words: set[str]) -> str:
    """The numbers that follow the opioid's name, or else the only ones there are."""
    blanked = _NOT_A_STRENGTH.sub(lambda found: "_" * len(found[0]), name)
    runs = list(_RUN.finditer(blanked))
    following = [run for run in runs if run.start() > opioid_at]
    if len(following) > 1 and _gives_way(following[0], following[1], blanked):
        del following[0]
    written = (following or runs)[0][0].strip("-/ ") if following or len(runs) == 1 else ""
    if written and re.search(rf"{re.escape(written)} ?/ ?m?$", name):
        written += "/"  # the name was cut inside a volume
    numbered = re.search(r"(?:#|\bno\.? ?)([234])\b", name)
    number = written or (numbered[1] if numbered else "")
    if ingredient == "codeine" and number in vocabulary.CODEINE_BY_NUMBER:
        return f"{vocabulary.CODEINE_BY_NUMBER[number]} mg"
    # A bare number may be a count, part of a brand, or cut short, so it must be a known strength.
    if (marketed := _MARKETED.get(ingredient)) and re.fullmatch(_NUMBER, written):
        sizes = marketed.in_combinations + marketed.alone
        if float(written) not in sizes or _is_liquid(words):
            return ""
    return written


def _gives_way(first: re.Match[str], second: re.Match[str], name: str) -> bool:
    """As "1/2" does in "oxycodone 1/2 tab 5 mg", where no other drug stands between."""
    between = set(re.findall("[a-z]+", name[first.end() : second.start()]))
    return "g" not in first[0] and "g" in second[0] and between <= vocabulary.FILLER


def _is_liquid(words: set[str]) -> bool:
    return not words & vocabulary.SOLID_FORMS and (
        bool(words & (vocabulary.LIQUID_FORMS | vocabulary.SYRINGES))
        or any(word.startswith(vocabulary.COUGH_STEMS) for word in words)
    )


def _read(strength: str, unit: str, is_liquid: bool) -> _Written | None:
    if _MANGLED.search(strength):
        return None
    if re.match("mg|mcg", unit) and not _PER.search(strength):
        strength = f"{strength} {unit}"
    if is_liquid:
        strength = _VOLUME_WITHOUT_UNIT.sub(r"\1 ml", strength)
    pers = {(float(volume or 1), _kind_of(per)) for volume, per in _PER.findall(strength)}
    found = _AMOUNT.findall(_PER.sub(" ", strength))
    if len(pers) > 1 or not found:
        return None
    units = [unit for _, unit in found]
    amounts = [(float(n), next(filter(None, units[i:]), None)) for i, (n, _) in enumerate(found)]
    volume, per = pers.pop() if pers else (1.0, None)
    return _Written(amounts, per, volume) if volume > 0 and "%" not in units else None


def _kind_of(per: str) -> str:
    return "ml" if per in ("ml", "cc") else "hour" if per.startswith("h") else "spray"


def unit_strength(
    ingredient: str, strength: str, unit: str, words: set[str]
) -> tuple[str, float] | None:
    """The name of the factor that applies, and the strength that it multiplies.

    `words` are those of the name and the form. `unit` is the strength's or the quantity's.
    """
    injected = vocabulary.INJECTED_FORMS | (set() if "oral" in words else vocabulary.SYRINGES)
    if words & (injected | vocabulary.OTHER_FORMS | _GRAINS):
        return None  # the factors are not for these routes, and a grain is 60 or 65 mg
    if unit in vocabulary.UNCOUNTABLE_UNITS:
        return None
    is_solid = bool(words & vocabulary.SOLID_FORMS) or unit in vocabulary.COUNTED_UNITS
    is_liquid = not is_solid and (
        _is_liquid(words)
        or unit in vocabulary.LIQUID_UNITS
        or bool(_PAIR_IN_A_VOLUME.search(strength) or _CODEINE_ELIXIR.search(strength))
    )
    written = _read(strength, unit, is_liquid)
    is_cut = not is_solid and bool(_CUT_IN_THE_VOLUME.search(strength))
    if written is None or (is_cut and written.per is None):
        return None
    if ingredient == "codeine" and strength.lstrip("#no. ") in vocabulary.CODEINE_BY_NUMBER:
        if is_solid or strength[0] in "#n":
            return ingredient, vocabulary.CODEINE_BY_NUMBER[strength[-1]]
        if not is_liquid and written.per is None:
            return None  # Tylenol #2, or a syrup of 2 mg/mL?
    if ingredient == "fentanyl":
        return _fentanyl(written, words)
    if written.per == "ml":
        fits = not is_solid
    else:  # "5 mg" of a liquid could be in 1, 5 or 15 mL; a bare number is per mL
        is_bare = len(written.amounts) == 1 and written.amounts[0][1] is None
        fits = written.per is None and (is_bare or not is_liquid)
    amount = _opioid_amount(ingredient, written, words) if fits else None
    if amount is None or words & vocabulary.PATCHES:
        return None
    marketed = _MARKETED.get(ingredient, _ANY)
    most = marketed.most_per_ml if is_liquid or written.per else marketed.most_per_unit
    return (ingredient, amount / written.volume) if 0 < amount / written.volume <= most else None


def _opioid_amount(ingredient: str, written: _Written, words: set[str]) -> float | None:
    """In mg. Pharmacies list a combination's strengths in either order, so size decides."""
    amounts = {amount * _MILLIGRAMS[unit or "mg"] for amount, unit in written.amounts}
    if len(written.amounts) == 1 or words & _ANTAGONISTS:
        return max(amounts)
    usual = _MARKETED.get(ingredient, _ANY).in_combinations
    likely = amounts.intersection(usual) or {a for a in amounts if a <= max(usual, default=0)}
    return likely.pop() if len(likely) == 1 else None


def _fentanyl(written: _Written, words: set[str]) -> tuple[str, float] | None:
    if len(written.amounts) > 1 or written.per == "ml" or written.volume != 1:
        return None
    amount, unit = written.amounts[0]
    micrograms = amount if unit in (None, "mcg") else round(amount * _MILLIGRAMS[unit] * 1000, 6)
    route = _fentanyl_route(written, words)
    least, most = _FENTANYL_MCG["fentanyl patch" if route == "patch" else "fentanyl"]
    return (f"fentanyl {route}", micrograms) if route and least <= micrograms <= most else None


def _fentanyl_route(written: _Written, words: set[str]) -> str | None:
    if written.per == "hour" or words & vocabulary.PATCHES:
        return "patch"
    if words & {"nasal", "intranasal", "lazanda"}:
        return "nasal spray"
    if "subsys" in words or written.per == "spray" or words & {"spray", "spr"}:
        return "oral spray" if words & {"subsys", "sublingual", "sl", "oral"} else None
    if words & {"film", "onsolis"}:
        return "film"
    lozenges = {"lozenge", "loz", "troche", "lollipop", "otfc", "transmucosal", "buccal"}
    if words & (lozenges | {"actiq", "fentora", "abstral"} | vocabulary.SOLID_FORMS):
        return "lozenge or tablet"
    return None
