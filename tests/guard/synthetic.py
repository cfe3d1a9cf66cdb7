"""The guard's synthetic inputs. The golden results rest on them, so change nothing here.

Every draw comes from `random.Random.random`, the one method whose stream Python promises to keep.
"""

import csv
import gzip
import math
import random
import shutil
import sqlite3
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path

import polars as pl
import pyreadstat
import xlsxwriter

STUDIES = Path(__file__).with_name("studies")
LAST_DAY = date(2019, 12, 31)
# Ingredient, mg in a tablet, NDC, and the ingredient's OMOP concept.
OPIOIDS = [
    ("oxycodone", 5, "11111-0111-11", 1124957),
    ("hydrocodone", 7.5, "22222-0222-22", 1174888),
    ("tramadol", 50, "33333-0333-33", 1103314),
    ("hydromorphone", 2, "44444-0444-44", 1126658),
]
SEDATIVES = [("alprazolam", 1), ("diazepam", 5), ("gabapentin", 100), ("gabapentin", 300)]
SPECIALTIES = ["family medicine", "surgery", "psychiatry"]


class Draws(random.Random):
    def whole(self, low, high):
        return low + int(self.random() * (high - low + 1))

    def pick(self, values):
        return values[self.whole(0, len(values) - 1)]

    def chance(self, probability):
        return self.random() < probability

    def wait(self, rate):
        return -math.log(1 - self.random()) / rate


def gap_table():
    """400 subjects with alike gaps and marks spread evenly over 0 to 100. Few gaps are tied."""
    draw, rows = Draws(1), []
    for number in range(400):
        subject = {
            "subject": f"s{number:03}",
            "z": draw.whole(0, 1),
            "age": draw.whole(20, 80),
            "grp": draw.pick(["a", "b", "c"]),
            "code": draw.whole(1, 3),
            "bmi": None if draw.chance(0.2) else draw.whole(18, 42),
            "smoker": draw.chance(0.4),
            "site": draw.pick(["north", "south"]),
            "surgeon": number % 80,
        }
        left = 50 + 250 * draw.random()
        for visit in range(1, 100):
            gap = round(0.01 + draw.wait(0.008 * 1.8 ** subject["z"]), 2)
            if gap >= left:
                last = {"gap": round(left, 2), "event": 0, "mark": None, "visit": visit}
                rows.append(subject | last)
                break
            mark = round(100 * draw.random() ** (0.85 + 0.4 * subject["z"]), 1)
            is_known = not draw.chance(0.15 if subject["smoker"] else 0.05)
            event = {"gap": gap, "event": 1, "mark": mark if is_known else None, "visit": visit}
            rows.append(subject | event)
            left -= gap
    return pl.DataFrame(rows)


def registry():
    """Surgeries and fills, as lists of rows. Each rule of the default cohort excludes somebody."""
    draw, surgeries, fills = Draws(2), [], []

    def fill(patient, day, product, quantity=None):
        fills.append(
            {
                "patient_id": patient["patient_id"],
                "fill_date": patient["surgery_date"] + timedelta(day),
                "drug": product[0],
                "strength": product[1],
                "unit": "mg",
                "form": "tablet",
                "quantity": quantity or draw.pick([10, 12, 15, 20, 24, 30, 40, 60]),
                "days_supply": draw.whole(3, 30),
                "prescriber": f"doctor{draw.whole(1, 4)}",
                "specialty": draw.pick(SPECIALTIES),
                "pharmacy": f"shop{draw.whole(1, 3)}",
                "rx_number": f"rx{len(fills)}",
                "status": "new",
            }
        )

    for number in range(1, 241):
        day = date(2018, 1, 1) + timedelta(draw.whole(0, 725))
        patient = {
            "patient_id": f"{number:04}",
            "surgery_date": day,
            "discharge_date": day + timedelta(draw.whole(0, 6)),
            "death_date": day + timedelta(draw.whole(20, 300)) if draw.chance(0.06) else None,
            "followup_start": day - timedelta(200 if draw.chance(0.06) else 900),
            "followup_end": day + timedelta(draw.whole(100, 700)) if number > 3 else day,
            "sex": draw.pick(["Female", "Male"]),
            "age": draw.whole(15, 85),
            "bmi": None if draw.chance(0.2) else draw.whole(180, 420) / 10,
            "smoker": draw.pick(["yes", "no"]),
            "ward": draw.pick(["1", "2", "3"]),
            "clinic": draw.pick(["Zürich", "Genève"]),
        }
        surgeries.append(patient)
        if draw.chance(0.04):
            later = day + timedelta(45)
            surgeries.append(patient | {"surgery_date": later, "discharge_date": later})
        if draw.chance(0.18):
            fill(patient, -draw.whole(1, 450), draw.pick(OPIOIDS))
        for _ in range(draw.pick([0, 0, 2, 4, 7])):
            fill(patient, -draw.whole(1, 400), draw.pick(SEDATIVES))
            if draw.chance(0.25):  # The same prescription again, so that the two counts differ.
                again = fills[-1]["fill_date"] - timedelta(30)
                fills.append(fills[-1] | {"fill_date": again})
        since = draw.whole(0, 19)
        fill(patient, since, draw.pick(OPIOIDS))
        rate = 0.007 if patient["sex"] == "Male" else 0.004
        while (since := since + 1 + int(draw.wait(rate))) < 730:
            fill(patient, since, draw.pick(OPIOIDS))
            if draw.chance(0.04):
                fills[-1]["quantity"] = None
    return (
        [row for row in surgeries if row["surgery_date"] <= LAST_DAY],
        [row for row in fills if row["fill_date"] <= LAST_DAY],
    )


def write_csv(path, rows, encoding="utf-8", delimiter=","):
    path.parent.mkdir(exist_ok=True)
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), delimiter=delimiter)
        writer.writeheader()
        writer.writerows(rows)


def write_inputs(folder):
    """The files of studies/, and all that they read."""
    shutil.copytree(STUDIES, folder, dirs_exist_ok=True)
    surgeries, fills = registry()
    write_csv(folder / "surgeries.csv", surgeries)
    write_csv(folder / "fills.csv", fills)
    _write_untidy(folder, surgeries, fills)
    _write_claims(folder, surgeries, fills)
    _write_omop(folder / "cdm", surgeries, fills)
    _write_gaps(folder, gap_table())


def deliver(folder, name):
    """Writes refreshed.toml, and one of the deliveries of the registry that it reads."""
    surgeries, fills = registry()
    ends = {"first": date(2019, 8, 31), "second": date(2019, 10, 31)}
    fills = [row for row in fills if row["fill_date"] <= ends.get(name, LAST_DAY)]
    if name == "third":  # An outlier would widen the range of marks, if that were not pinned.
        fills = [row | {"quantity": 900} if k % 100 == 0 else row for k, row in enumerate(fills)]
    if name in ("short of patients", "wrong in every way"):
        surgeries = surgeries[:170]
    if name == "wrong in every way":
        women = {row["patient_id"] for row in surgeries if row["sex"] == "Female"}
        fills = [
            row | {"quantity": None} if row["patient_id"] in women and k % 5 else row
            for k, row in enumerate(fills)
            if row["fill_date"].month < 12 or row["fill_date"].year < 2019 or k % 6 == 0
        ]
    shutil.copy(STUDIES / "refreshed.toml", folder)
    write_csv(folder / "surgeries.csv", surgeries)
    write_csv(folder / "fills.csv", fills)


def _write_untidy(folder, surgeries, fills):
    """The registry as files that can be read only with the keys of [sources.NAME]."""
    rows = [
        {
            "Record No": row["patient_id"],
            "Operated": f"{row['surgery_date']:%d/%m/%y}",
            "Discharge Date": (row["discharge_date"] - date(1960, 1, 1)).days,
            "death_date": "not a date, and ignored",
            "ward": row["ward"],
            "weight": "refused" if row["bmi"] is None else f"{1 + row['bmi'] / 100:.3f}",
            "clinic": {"Zürich": "Łódź", "Genève": "Kraków"}[row["clinic"]],
        }
        for row in surgeries
    ]
    rows = [row | {"weight": row["weight"].replace(".", ",")} for row in rows]
    write_csv(folder / "untidy_surgeries.txt", rows, encoding="cp1250", delimiter="#")

    draw, rows = Draws(3), []
    for row in fills:
        row = row | {"patient_id": row["patient_id"].lstrip("0")}
        if row["drug"] == "hydromorphone":
            row["drug"] = draw.pick(["hydromorphone", "zorvadex"])
        rows.append(row)
        if row["quantity"] and row["drug"] == "oxycodone":
            if draw.chance(0.15):
                rows.append(row | {"status": draw.pick(["void", "taken back"])})
            elif draw.chance(0.1):
                rows.append(row | {"status": "revision", "quantity": 8})
    for number, drug in enumerate(["blorvitab"] * 12 + ["quenzilet"] * 12):
        rows.append(rows[number] | {"drug": drug, "rx_number": f"other{number}", "status": "new"})
    rows[30] = rows[30] | {"fill_date": "some day"}
    with xlsxwriter.Workbook(folder / "untidy_fills.xlsx") as book:
        for name, part in (("Draft", rows[:40]), ("Final", rows)):
            sheet = book.add_worksheet(name)
            sheet.write_row(0, 0, list(rows[0]))
            for line, row in enumerate(part, 1):
                sheet.write_row(line, 0, (row | {"fill_date": str(row["fill_date"])}).values())


def _write_claims(folder, surgeries, fills):
    """The registry as claims in a database, and fills that have NDCs and no names."""
    with closing(sqlite3.connect(folder / "claims.sqlite")) as database:
        database.execute("create table notes (member text)")
        database.execute("create table lines (member text, served text, code text, age integer)")
        database.executemany(
            "insert into lines values (?, ?, ?, ?)",
            [
                (row["patient_id"], str(row["surgery_date"]), f"0010{row['ward']}", row["age"])
                for row in surgeries
            ],
        )
        database.commit()
    diagnoses = [
        {"patient_id": row["patient_id"], "code": "C50" if number % 9 == 0 else "K80"}
        for number, row in enumerate(surgeries)
    ]
    write_csv(folder / "diagnoses.csv", diagnoses)

    products = [
        {"ndc": ndc, "drug": drug, "strength": strength, "unit": "mg", "form": "tablet"}
        for drug, strength, ndc, _ in OPIOIDS
    ]
    # Ten bare digits, 1111111111, could be this product as well as the first.
    write_csv(
        folder / "products.csv", [*products, products[0] | {"ndc": "01111-1111-11", "strength": 30}]
    )
    ndcs = {drug: ndc for drug, _, ndc, _ in OPIOIDS} | {"oxycodone": "1111111111"}
    rows = [
        {
            "patient_id": row["patient_id"],
            "fill_date": row["fill_date"],
            "ndc": ndcs[row["drug"]],
            "quantity": row["quantity"],
            "ome": 55 if number % 10 == 0 else None,
        }
        for number, row in enumerate(fills)
        if row["drug"] in ndcs
    ]
    (folder / "ndc_fills").mkdir()
    pl.DataFrame(rows[:300]).write_parquet(folder / "ndc_fills/first.parquet")
    rest = pl.DataFrame(rows[300:]).write_csv(separator="\t")
    (folder / "ndc_fills/second.tsv.gz").write_bytes(gzip.compress(rest.encode()))


def _write_omop(folder, surgeries, fills):
    people = {int(row["patient_id"]): row for row in reversed(surgeries)}
    concepts = {drug: 9000 + k for k, (drug, *_) in enumerate(OPIOIDS)}
    tables = {
        "person": (
            "person_id year_of_birth gender_concept_id race_concept_id ethnicity_concept_id",
            [
                (
                    key,
                    2019 - row["age"],
                    8532 if row["sex"] == "Female" else 8507,
                    8527 if key % 5 < 2 else 8516,
                    38003563 if key % 3 else 38003564,
                )
                for key, row in people.items()
            ],
        ),
        "observation_period": (
            "person_id observation_period_start_date observation_period_end_date",
            [
                (key, row["followup_start"], min(row["followup_end"], LAST_DAY))
                for key, row in people.items()
            ],
        ),
        "procedure_occurrence": (
            "person_id procedure_concept_id procedure_date visit_occurrence_id",
            [
                (key, 99 if key % 12 == 0 else 10 + key % 2, row["surgery_date"], key)
                for key, row in people.items()
            ],
        ),
        "concept_ancestor": ("ancestor_concept_id descendant_concept_id", [(10, 10), (10, 11)]),
        "visit_occurrence": (
            "visit_occurrence_id visit_end_date",
            [(key, row["discharge_date"]) for key, row in people.items()],
        ),
        "death": (
            "person_id death_date",
            [(key, row["death_date"]) for key, row in people.items() if row["death_date"]],
        ),
        "drug_exposure": (
            "person_id drug_concept_id drug_exposure_start_date quantity days_supply provider_id "
            "drug_type_concept_id drug_source_concept_id",
            [
                (
                    int(row["patient_id"]),
                    concepts[row["drug"]],
                    row["fill_date"],
                    row["quantity"],
                    row["days_supply"],
                    1,
                    32838 if number % 8 else 32869,  # Written prescriptions, and a few claims.
                    0,
                )
                for number, row in enumerate(fills)
                if row["drug"] in concepts
            ],
        ),
        "drug_strength": (
            "drug_concept_id ingredient_concept_id amount_value amount_unit_concept_id "
            "numerator_value numerator_unit_concept_id denominator_value "
            "denominator_unit_concept_id",
            [(concepts[drug], key, mg, 8576, *[None] * 4) for drug, mg, _, key in OPIOIDS],
        ),
        "concept": (
            "concept_id concept_name",
            [(concepts[drug], f"{drug} {mg} MG Oral Tablet") for drug, mg, *_ in OPIOIDS],
        ),
    }
    for name, (header, rows) in tables.items():
        rows = [dict(zip(header.split(), row, strict=True)) for row in rows]
        write_csv(folder / f"{name}.csv", rows)


def _write_gaps(folder, gaps):
    gaps.write_csv(folder / "gaps.csv")
    # Backwards, so that only `order_by` finds a first gap, and in the statistics packages' formats.
    backwards = gaps.select("subject", "gap", "event", "mark", "z", "visit").reverse()
    writers = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}
    (folder / "backwards").mkdir()
    for number, (suffix, write) in enumerate(writers.items()):
        part = backwards.filter(pl.col("subject").str.slice(1).cast(int) % 2 == number)
        write(part.to_pandas(), str(folder / f"backwards/gaps.{suffix}"))
