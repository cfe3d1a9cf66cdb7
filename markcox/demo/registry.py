"""Turns synthetic patients and refills into the files that a registry would receive."""

from datetime import date
from importlib.resources import files
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from markcox.errors import InputError

from .fading import draw_fading_refills, on_recovery_pathway
from .patients import draw_patients, pick
from .products import BENZODIAZEPINES, GABAPENTIN, OPIOIDS, OTHER_DRUGS
from .refills import draw_refills

PATIENTS = 15_250  # of whom about 11,500 pass the cohort's rules
FIRST_SURGERY, DATA_END = date(2017, 1, 1), date(2019, 12, 31)
STUDY_DAYS = (DATA_END - FIRST_SURGERY).days
SPECIALTIES = ["Surgery", "Family medicine", "Internal medicine", "Psychiatry", "Neurology"]

Rows = NDArray[np.int64]


def write_demo(
    folder: Path, *, scale: float = 1.0, seed: int = 2019, realistic: bool = False
) -> Path:
    """Writes surgeries.csv, fills.csv and study.toml, and returns the study's path.

    `scale` multiplies the number of patients. The `realistic` registry breaks the assumption of the
    paper's model, which the plain one meets.
    """
    if not PATIENTS * scale >= 100:
        raise InputError("scale: the demo needs at least 100 patients. Use 0.01 or more.")
    surgeries, fills = draw_registry(
        np.random.default_rng(seed), round(PATIENTS * scale), realistic
    )
    folder.mkdir(parents=True, exist_ok=True)
    surgeries.write_csv(folder / "surgeries.csv")
    fills.write_csv(folder / "fills.csv")
    study = folder / "study.toml"
    template = "realistic.toml" if realistic else "study.toml"
    study.write_bytes(files(__package__).joinpath(template).read_bytes())
    return study


def draw_registry(
    rng: np.random.Generator, n: int, realistic: bool
) -> tuple[pl.DataFrame, pl.DataFrame]:
    patients = draw_patients(rng, n)
    surgery_day = rng.integers(STUDY_DAYS + 1, size=n)
    # About 1 in 250 dies on the day of surgery, and 1 in 40 later; neither depends on refills.
    death = np.where(rng.random(n) < 0.004, 0, np.ceil(rng.exponential(22_000, n))).astype(int)
    last_day = np.minimum(STUDY_DAYS - surgery_day, death)

    benzodiazepines = _earlier_fills(rng, n, BENZODIAZEPINES, share=0.10)
    fill_counts = np.bincount(benzodiazepines["patient"], minlength=n)
    later = []
    if realistic:
        patients = patients.with_columns(on_recovery_pathway(rng, surgery_day))
        later = [_later_fills(rng, last_day, drugs) for drugs in (BENZODIAZEPINES, GABAPENTIN)]
    draw = draw_fading_refills if realistic else draw_refills
    refills = draw(rng, patients.with_columns(benzo_fills=fill_counts), last_day)

    # The initial prescription is filled at discharge, which therefore precedes the first refill.
    stay = np.where(patients["location"] == "Inpatient", 1 + rng.poisson(1.5, n), 0)
    stay = np.minimum(stay, last_day)
    np.minimum.at(stay, refills["patient"].to_numpy(), refills["day"].to_numpy() - 1)

    fills = pl.concat(
        [
            _opioid_fills(rng, refills, stay),
            benzodiazepines,
            _earlier_fills(rng, n, GABAPENTIN, share=0.03),
            _earlier_fills(rng, n, OTHER_DRUGS, share=0.03),
            *later,
        ]
    )
    surgeries = patients.select(
        _identifier("P", np.arange(n)).alias("patient_id"),
        _dates(surgery_day).alias("surgery_date"),
        _dates(surgery_day + stay).alias("discharge_date"),
        pl.when(pl.Series(death == last_day)).then(_dates(surgery_day + death)).alias("death_date"),
        pl.all(),
    )
    return _with_reoperations(rng, surgeries), _as_reported(rng, fills, surgery_day)


def _identifier(prefix: str, numbers: Rows) -> pl.Series:
    return prefix + pl.Series(numbers + 1).cast(pl.String).str.zfill(7)


def _dates(days: Rows) -> pl.Series:
    return pl.Series(np.datetime64(FIRST_SURGERY) + days)


def _opioid_fills(rng: np.random.Generator, refills: pl.DataFrame, stay: Rows) -> pl.DataFrame:
    """Refills and initial prescriptions, with the histories that the cohort's rules exclude."""
    n = len(stay)
    short_course = OPIOIDS["weight"] * (OPIOIDS["ome"] <= 300)

    def one_each(who: Rows, day: Rows) -> pl.DataFrame:
        product = pick(rng, short_course.to_list(), who.size)
        return pl.DataFrame({"patient": who, "day": day, "product": product})

    prescribed = np.flatnonzero(rng.random(n) < 0.88)
    not_naive = np.flatnonzero(rng.random(n) < 0.14)
    # A refill within 14 days of discharge would pass for the missing initial prescription.
    refills = refills.filter(pl.col("patient").is_in(prescribed) | (pl.col("day") > 45))
    fills = pl.concat(
        [
            refills,
            one_each(prescribed, stay[prescribed]),
            one_each(not_naive, -rng.integers(31, 366, not_naive.size)),
        ]
    )
    products = OPIOIDS[fills["product"]]
    return fills.select(
        "patient",
        "day",
        *products.select("drug", "strength", "form", "quantity"),
        days_supply=(products["quantity"] // 4).clip(2, 30),
        course=pl.int_range(pl.len()),
        prescriber=pl.Series(rng.integers(2, size=len(fills))),
    )


def _earlier_fills(
    rng: np.random.Generator, n: int, products: pl.DataFrame, share: float
) -> pl.DataFrame:
    """Prescriptions in the year before surgery, some of them filled several times."""
    users = np.flatnonzero(rng.random(n) < share)
    patient = np.repeat(users, rng.geometric(0.45, users.size))
    switches = rng.random(patient.size) < 0.3
    product = (patient + switches * rng.integers(5, size=patient.size)) % len(products)
    supply = rng.choice([5, 10, 14, 30, 30, 30, 90], patient.size)
    courses = pl.DataFrame(
        {
            "patient": patient,
            "day": -rng.integers(1, 366, patient.size),
            **products[product].to_dict(),
            "quantity": supply * rng.integers(1, 4, patient.size),
            "days_supply": supply,
            "course": np.arange(patient.size),
            "prescriber": 1 + pick(rng, [7, 1, 1, 1], patient.size),
        }
    )
    repeated = courses[np.repeat(np.arange(patient.size), rng.geometric(0.55, patient.size))]
    nth = pl.int_range(pl.len()).over("course")
    return repeated.with_columns(pl.col("day") + nth * pl.col("days_supply")).filter(
        pl.col("day") < 0
    )


def _later_fills(rng: np.random.Generator, last_day: Rows, products: pl.DataFrame) -> pl.DataFrame:
    """Prescriptions in the year after surgery. They have no effect on refills."""
    fills = _earlier_fills(rng, len(last_day), products, share=0.10)
    fills = fills.with_columns(pl.col("day") + 366)
    return fills.filter(pl.col("day") <= last_day[fills["patient"].to_numpy()])


def _as_reported(rng: np.random.Generator, fills: pl.DataFrame, surgery_day: Rows) -> pl.DataFrame:
    """Adds ids and dates, and the flaws of a real feed: none depends on the patient or dose."""
    size = len(fills)
    patient, prescriber = fills["patient"].to_numpy(), fills["prescriber"].to_numpy()
    prescription = fills.select(pl.struct("drug", "course").rle_id()).to_series().to_numpy()
    away = rng.random(size)[prescription] < 0.2
    fills = fills.select(
        patient_id=_identifier("P", patient),
        fill_date=_dates(surgery_day[patient] + fills["day"].to_numpy()),
        drug="drug",
        strength="strength",
        form="form",
        quantity=pl.when(pl.Series(rng.random(size) > 0.01)).then("quantity"),
        days_supply="days_supply",
        prescriber=_identifier("D", patient % 400 * len(SPECIALTIES) + prescriber),
        specialty=pl.Series(SPECIALTIES).gather(prescriber),
        pharmacy=_identifier("F", (patient + away) % 300),
        rx_number=_identifier("RX", prescription),
        status=pl.lit("New"),
    )
    flaw = pl.Series(rng.random(size))
    reported_twice = fills.filter(flaw < 0.01)
    never_collected = fills.filter(flaw > 0.992).with_columns(
        pl.col("fill_date").dt.offset_by("1d").clip(upper_bound=DATA_END),
        rx_number="RV" + pl.col("rx_number").str.slice(2),
    )
    voids = never_collected.with_columns(status=pl.lit("Void"))
    everything = pl.concat([fills, reported_twice, never_collected, voids])
    return everything.sort("fill_date", "patient_id", maintain_order=True)


def _with_reoperations(rng: np.random.Generator, surgeries: pl.DataFrame) -> pl.DataFrame:
    """Some patients have a second surgery, which the cohort's first rule sets aside."""
    later = pl.col("surgery_date", "discharge_date").dt.offset_by("200d")
    again = (
        surgeries.filter(pl.Series(rng.random(len(surgeries)) < 0.04))
        .with_columns(later)
        .filter(pl.col("discharge_date") <= DATA_END, pl.col("death_date").is_null())
    )
    return pl.concat([surgeries, again]).sort("surgery_date", "patient_id")
