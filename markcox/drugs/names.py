"""What a drug's name, strength and form stand for."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from math import isclose

from markcox.errors import InputError, did_you_mean
from markcox.text import fold

from . import vocabulary
from .strengths import plain_text, strength_in_name, unit_strength

NOT_AN_OPIOID = "not an opioid"
_SAYS_NOTHING = re.compile(r"\bcodeine[- ]free\b|\bc-?iv\b")  # Schedule IV is not intravenous
_INGREDIENTS = {
    "opioid": vocabulary.OPIOIDS,
    "benzodiazepine": vocabulary.BENZODIAZEPINES,
    "gabapentin": vocabulary.GABAPENTIN,
}


@dataclass(frozen=True)
class Drug:
    drug_class: str | None = None  # a key of _INGREDIENTS, or "other"; None if not recognised
    ingredient: str | None = None
    factor_name: str | None = None
    strength: float | None = None  # mg per unit or mL; for fentanyl, mcg or mcg/h
    table_ome: float | None = None  # per unit, by a product table's own factor


def checked_names(names: Mapping[str, str]) -> dict[str, str]:
    """The study's own names, folded."""
    known = sorted({i for listed in _INGREDIENTS.values() for i in listed.values()})
    for given, meaning in names.items():
        if fold(meaning) not in [*known, NOT_AN_OPIOID] or not fold(given):
            raise InputError(
                f'dose.names.{given}: write an ingredient, such as "oxycodone", or '
                f'"{NOT_AN_OPIOID}".{did_you_mean(meaning, known)}'
            )
    return {plain_text(fold(given)): fold(meaning) for given, meaning in names.items()}


def identify(
    name: str | None,
    strength: str | None = None,
    form: str | None = None,
    unit: str | None = None,
    own_names: Mapping[str, str] | None = None,
) -> Drug:
    name, strength, form, unit = (plain_text(fold(x or "")) for x in (name, strength, form, unit))
    for given, meaning in (own_names or {}).items():
        if meaning == NOT_AN_OPIOID and given == name:
            return Drug("other")
        # Part of a name may be no opioid while another part is one.
        known = "aspirin" if meaning == NOT_AN_OPIOID else meaning
        name = re.sub(rf"(?<![a-z]){re.escape(given)}(?![a-z])", known, name)
    name = _SAYS_NOTHING.sub(" ", name)
    opioids = _opioids_in(name)
    if len(opioids) > 1:
        return Drug("opioid")
    for ingredient, position in opioids.items():
        words = set(re.findall("[a-z]+", f"{name} {form} {strength}"))
        in_name = strength_in_name(name, ingredient, position, words)
        found = unit_strength(ingredient, strength or in_name, unit, words)
        # A bare number in a name may be a pack size or part of a brand, and contradicts nothing.
        if found and strength and re.search("mg|mcg", in_name):
            named = unit_strength(ingredient, in_name, unit, words)
            found = None if named and not isclose(named[1], found[1], rel_tol=0.05) else found
        return Drug("opioid", ingredient, *found or ())
    return _other_drug(re.findall(r"[^\W\d_]+", name))


def _opioids_in(name: str) -> dict[str, int]:
    """Each opioid that is named, and where first."""
    found: dict[str, int] = {}
    for word in re.finditer("[a-z]+", name):
        if word[0] in vocabulary.OTHER_DRUGS:
            continue
        stems = (i for stem, i in vocabulary.OPIOID_STEMS.items() if word[0].startswith(stem))
        if ingredient := vocabulary.OPIOIDS.get(word[0]) or next(stems, None):
            found.setdefault(ingredient, word.start())
    for phrase, ingredient in vocabulary.OPIOID_PHRASES.items():
        if not found and (match := re.search(phrase, name)):
            found[ingredient] = match.start()
    return found


def _other_drug(words: list[str]) -> Drug:
    for drug_class, names in _INGREDIENTS.items():
        for word in words:
            if word in names:
                return Drug(drug_class, names[word])
    # Every word must be known: the one that is not could be an opioid, misspelt.
    telling = [word for word in words if word not in vocabulary.FILLER]
    if telling and vocabulary.OTHER_DRUGS.issuperset(telling):
        return Drug("other", " ".join(telling))
    return Drug()


def resembles_opioid(name: str) -> bool:
    words = set(re.findall("[a-z]{6,}", fold(name))) - vocabulary.OTHER_DRUGS - vocabulary.FILLER
    return any(difflib.get_close_matches(word, vocabulary.OPIOIDS, 1, 0.84) for word in words)
