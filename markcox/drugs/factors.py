"""Oral morphine equivalents for each mg of an opioid, or each mcg of fentanyl."""

from markcox.errors import InputError, did_you_mean
from markcox.study.dose import Dose
from markcox.text import squash

from . import vocabulary

# From CDC's file of oral morphine milligram equivalent conversion factors, 2018 version.
_CDC_2018 = {
    "butorphanol": 7.0,
    "codeine": 0.15,
    "dihydrocodeine": 0.25,
    "fentanyl film": 0.18,
    "fentanyl lozenge or tablet": 0.13,
    "fentanyl nasal spray": 0.16,
    "fentanyl oral spray": 0.18,
    "fentanyl patch": 7.2,  # for each mcg/h and patch: 2.4 a day, for 3 days
    "hydrocodone": 1.0,
    "hydromorphone": 4.0,
    "levomethadyl": 8.0,
    "levorphanol": 11.0,
    "meperidine": 0.1,
    "methadone": 3.0,
    "morphine": 1.0,
    "opium": 1.0,
    "oxycodone": 1.5,
    "oxymorphone": 3.0,
    "pentazocine": 0.37,
    "propoxyphene": 0.23,
    "tapentadol": 0.4,
    "tramadol": 0.1,
}
# CDC's 2022 guideline changes three. Drugs that it does not list keep their 2018 factor.
_CDC_2022 = _CDC_2018 | {"hydromorphone": 5.0, "methadone": 4.7, "tramadol": 0.2}


def factor_set(dose: Dose) -> dict[str, float]:
    return _CDC_2018 if dose.factors == "cdc2018" else _CDC_2022


def own_factors(dose: Dose) -> dict[str, float]:
    names = {squash(n): n for n in [*_CDC_2018, *vocabulary.OPIOIDS.values()] if n != "fentanyl"}
    for given in dose.own_factors:
        if squash(given) not in names:
            raise InputError(
                f"dose.own_factors.{given}: this is not an opioid's ingredient, or a form of "
                f"fentanyl.{did_you_mean(given, names.values())}"
            )
    return {names[squash(given)]: factor for given, factor in dose.own_factors.items()}
