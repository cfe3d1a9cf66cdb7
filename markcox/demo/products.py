"""What the demo's pharmacies dispense, spelt as pharmacies spell it."""

import polars as pl

# drug, strength, form, OME of one unit (CDC 2022), {quantity: how often}
_OPIOIDS: list[tuple[str, str, str, float, dict[int, float]]] = [
    (
        "HYDROCODONE-ACETAMINOPHEN",
        "5-325 MG",
        "TABLET",
        5,
        {6: 20, 8: 25, 10: 70, 12: 45, 15: 35, 20: 70, 28: 15, 30: 55, 40: 10, 60: 22, 90: 10},
    ),
    ("Norco", "7.5-325 mg", "TAB", 7.5, {12: 10, 20: 20, 28: 8, 40: 10, 60: 16, 90: 8}),
    ("HYDROCODONE/APAP", "10/325MG", "TABS", 10, {15: 8, 30: 22, 45: 8, 60: 12, 120: 14}),
    (
        "OXYCODONE HCL",
        "5 MG",
        "TABLET",
        7.5,
        {5: 18, 8: 25, 10: 35, 12: 25, 15: 28, 20: 35, 30: 20, 40: 18, 60: 14},
    ),
    ("Percocet", "5-325 mg", "Tablet", 7.5, {12: 10, 20: 14, 40: 8, 60: 6}),
    ("OXYCODONE-ACETAMINOPHEN", "10-325 MG", "TABLET", 15, {20: 8, 30: 14, 60: 10, 120: 9}),
    ("TRAMADOL HCL", "50 MG", "TABLET", 10, {5: 16, 10: 30, 15: 16, 20: 12, 30: 18, 60: 10}),
    ("ACETAMINOPHEN-COD #3", "300-30 MG", "TABLET", 4.5, {10: 14, 12: 10, 20: 14, 30: 6}),
    ("Dilaudid", "2 mg", "TAB", 10, {10: 4, 30: 4}),
    ("OXYCODONE HCL", "5 MG/5 ML", "SOLUTION", 1.5, {60: 4, 100: 5, 200: 3}),
    ("MORPHINE SULFATE ER", "15 MG", "TABLET ER", 15, {30: 5, 60: 8}),
    ("MS CONTIN", "60 MG", "TABLET ER", 60, {60: 3, 90: 1}),
    ("FENTANYL", "25 MCG/HR", "PATCH", 180, {5: 3, 10: 4}),
    ("OxyContin", "80 mg", "TAB ER 12H", 120, {60: 0.8, 90: 0.3, 180: 0.1}),
]
OPIOIDS = pl.DataFrame(
    [
        (drug, strength, form, quantity, float(per_unit * quantity), float(weight))
        for drug, strength, form, per_unit, sizes in _OPIOIDS
        for quantity, weight in sizes.items()
    ],
    schema=["drug", "strength", "form", "quantity", "ome", "weight"],
    orient="row",
)


def _products(*rows: tuple[str, str, str]) -> pl.DataFrame:
    return pl.DataFrame(list(rows), schema=["drug", "strength", "form"], orient="row")


BENZODIAZEPINES = _products(
    ("ALPRAZOLAM", "0.5 MG", "TABLET"),
    ("LORAZEPAM", "1 MG", "TABLET"),
    ("Klonopin", "0.5 mg", "TAB"),
    ("DIAZEPAM", "5 MG", "TABLET"),
    ("TEMAZEPAM", "15 MG", "CAPSULE"),
)
GABAPENTIN = _products(
    ("GABAPENTIN", "300 MG", "CAPSULE"),
    ("GABAPENTIN", "600 MG", "TABLET"),
    ("Neurontin", "100 mg", "CAP"),
)
OTHER_DRUGS = _products(
    ("ZOLPIDEM TARTRATE", "10 MG", "TABLET"),
    ("PHENTERMINE HCL", "37.5 MG", "TABLET"),
    ("METHYLPHENIDATE ER", "36 MG", "TABLET ER"),
)
