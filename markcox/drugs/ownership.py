"""Which of the numbers in a name or a strength is the opioid's.

The text decides wherever it can: a number belongs to the ingredient beside it, and a list of
numbers follows the order of a list of names. Size decides only where the text does not, as for a
brand, and then only if a single number could be the opioid's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from . import vocabulary
from .forms import UnknownDose
from .parsing import Amount, Mention, Numbers, ParsedText
from .vocabulary import Opioid

MILLIGRAMS = {"mg": 1.0, "mcg": 0.001, "g": 1000.0, "gm": 1000.0, "gram": 1000.0, "grams": 1000.0}
WHOSE = "its name does not say which number is the opioid's"


@dataclass(frozen=True)
class Statement:
    """Numbers, and the ingredients that they are given for."""

    numbers: Numbers
    owners: Sequence[Mention]
    precedes_unit: bool = False  # as the 5 does in "hydrocodone 5/acetaminophen 325 mg"


def statements_about(opioid: Opioid, text: ParsedText, named: Sequence[Mention]) -> list[Statement]:
    """Every place where `text` gives the opioid's strength. `named` are the product's names."""
    if not any(opioid.name in mention.ingredients for mention in text.mentions):
        return [Statement(numbers, named) for numbers in text.numbers]
    parts = [part for part in text.parts if isinstance(part, Mention) or part.kind != "count"]
    pair = _numbers_then_names if _numbers_come_first(text, parts) else _names_then_numbers
    found = [
        statement
        for statement in pair(parts, text)
        if any(opioid.name in owner.ingredients for owner in statement.owners)
    ]
    if not found and len(text.numbers) == 1 and len(text.numbers[0].amounts) > 1:
        # "Tylenol 300-30 mg with codeine": the list is for the whole product, in no known order.
        everything = tuple(name for mention in text.mentions for name in mention.ingredients)
        return [Statement(text.numbers[0], [Mention(everything)])]
    return found


def _numbers_come_first(text: ParsedText, parts: list[Mention | Numbers]) -> bool:
    """As in "5 mg oxycodone", or after an unknown brand: "Brand 5/325 (oxycodone/APAP)"."""
    if not isinstance(parts[0], Numbers) or not isinstance(parts[-1], Mention):
        return False
    if "leading" in text.unknown_words:
        return len(text.numbers) == 1 and text.mentions[0].is_bracketed
    return True


def _numbers_then_names(parts: list[Mention | Numbers], text: ParsedText) -> Iterator[Statement]:
    starts = [at for at, part in enumerate(parts) if isinstance(part, Numbers)]
    for numbers, start, end in zip(text.numbers, starts, [*starts[1:], None], strict=True):
        yield Statement(numbers, [part for part in parts[start:end] if isinstance(part, Mention)])


def _names_then_numbers(parts: list[Mention | Numbers], text: ParsedText) -> Iterator[Statement]:
    # Numbers before any ingredient are an unknown word's, if there is one.
    owners = [] if "leading" in text.unknown_words else text.mentions
    waiting: list[tuple[int, Mention]] = []
    for at, part in enumerate(text.parts):
        if isinstance(part, Mention):
            waiting.append((at, part))
        elif part.kind != "count":
            # "Empirin with codeine (aspirin 325 mg / ...)": a bracket starts its own list.
            inside = [mention for place, mention in waiting if place >= part.bracket]
            owners = inside or [mention for _, mention in waiting] or owners
            waiting = []
            yield Statement(part, owners, at > 0 and _precedes_unit(text.parts[at + 1 : at + 3]))


def _precedes_unit(following: list[Mention | Numbers]) -> bool:
    match following:
        case [Mention(is_bracketed=False), Numbers(amounts=amounts)]:
            return any(amount.unit == "mg" or amount.per for amount in amounts)
    return False


def partners_in(owners: Sequence[Mention]) -> list[str]:
    names = (name for owner in owners for name in owner.ingredients)
    return list(dict.fromkeys(name for name in names if name in vocabulary.OTHER_DRUGS))


def roles_of(partners: Sequence[str]) -> set[str]:
    return {vocabulary.OTHER_DRUGS[name].role for name in partners}


def opioid_amount(opioid: Opioid, amounts: list[Amount], owners: Sequence[Mention]) -> Amount:
    """The opioid's own, among amounts that have each been given their unit and volume."""
    partners = partners_in(owners)
    if "antagonist" in roles_of(partners) and len(amounts) == 2:
        return max(amounts, key=_milligrams)  # the antagonist is always the lesser part
    places = _places(opioid, owners)
    if len(amounts) == 1:
        if len(places) > 1 or partners:
            _check_lone_amount(opioid, amounts[0], partners, has_unknown="" in places)
        return amounts[0]
    if len(places) == len(amounts) and places.count(opioid.name) == 1:
        return _by_order(opioid, amounts, places)
    return _by_size(opioid, amounts, partners)


def _places(opioid: Opioid, owners: Sequence[Mention]) -> list[str]:
    """The ingredients in the order written, with "" for an unknown one.

    A combination's brand gives no order, so it counts only where nothing else names the opioid.
    """
    singles = [owner for owner in owners if len(owner.ingredients) <= 1]
    brands = [owner for owner in owners if len(owner.ingredients) > 1]
    places = [owner.ingredients[0] if owner.ingredients else "" for owner in singles]
    if any(not set(brand.ingredients) <= set(places) for brand in brands):
        return []
    return [name for at, name in enumerate(places) if not name or name not in places[:at]]


def _milligrams(amount: Amount) -> float:
    return amount.value * MILLIGRAMS.get(amount.unit or "mg", 1)


def _could_be(opioid: Opioid, amount: Amount, partners: Sequence[str]) -> bool:
    if amount.per and amount.per.unit == "ml":
        return _milligrams(amount) <= opioid.most_per_ml * amount.per.size
    if partners and "antagonist" not in roles_of(partners) and opioid.in_combinations:
        return _milligrams(amount) <= max(opioid.in_combinations)
    return _milligrams(amount) <= opioid.most_per_unit


def _is_usual(ingredient: str, amount: Amount) -> bool:
    drug = vocabulary.OPIOIDS.get(ingredient) or vocabulary.OTHER_DRUGS.get(ingredient)
    return drug is not None and _milligrams(amount) in drug.in_combinations


def _check_lone_amount(
    opioid: Opioid, amount: Amount, partners: Sequence[str], has_unknown: bool
) -> None:
    """A combination is often known by the opioid's strength alone, but it may be a partner's."""
    rivals = [partner for partner in partners if _is_usual(partner, amount)]
    is_usual = _is_usual(opioid.name, amount) or (
        "antagonist" in roles_of(partners) and _milligrams(amount) in opioid.alone
    )
    # Cough medicines hold their partners in the same few mg as their opioid.
    is_contested = "cough" in roles_of(rivals) or ((bool(rivals) or has_unknown) and not is_usual)
    if is_contested or not _could_be(opioid, amount, partners):
        raise UnknownDose(WHOSE)


def _by_order(opioid: Opioid, amounts: list[Amount], places: list[str]) -> Amount:
    """Pharmacies sometimes list the names one way and the numbers the other, so that is checked."""
    own = amounts[places.index(opioid.name)]
    partners = [name for name in places if name != opioid.name]
    known = [name for name in partners if name]
    if not _could_be(opioid, own, known):
        return _by_size(opioid, amounts, known)
    for partner, theirs in zip(places, amounts, strict=True):
        if partner in known and _is_usual(partner, own) and not _is_usual(partner, theirs):
            if not _is_usual(opioid.name, own):
                if _is_usual(opioid.name, theirs) or any(_is_usual(p, theirs) for p in known):
                    return _by_size(opioid, amounts, known)
            elif _is_usual(opioid.name, theirs):
                raise UnknownDose(WHOSE)
    return own


def _by_size(opioid: Opioid, amounts: list[Amount], partners: Sequence[str]) -> Amount:
    possible = {_milligrams(a): a for a in amounts if _could_be(opioid, a, partners)}
    chosen = [
        amount
        for amount in possible.values()
        if len(possible) == 1
        or (
            _is_usual(opioid.name, amount)
            and all(
                other is amount or any(_is_usual(partner, other) for partner in partners)
                for other in possible.values()
            )
        )
    ]
    if len(chosen) != 1:
        raise UnknownDose(WHOSE)
    return chosen[0]
