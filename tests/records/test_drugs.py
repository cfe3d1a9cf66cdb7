"""Dose from a drug's name, strength and form, or from its NDC."""

import polars as pl
import pytest

from markcox.drugs.factors import factor_set
from markcox.drugs.names import identify
from markcox.drugs.ndc import readings
from markcox.study.dose import Dose

FACTORS_2018 = factor_set(Dose(factors="cdc2018"))


def ome_per_unit(*written):
    drug = identify(*written)
    return (
        drug.strength * FACTORS_2018[drug.factor_name] if drug.factor_name in FACTORS_2018 else None
    )


@pytest.mark.parametrize(
    ("written", "expected"),
    [  # name | strength | form | unit
        ("OXYCODONE HCL|5 MG|TAB", 7.5),
        ("oxycodone|5||mg", 7.5),
        ("Oxycodone 5mg tablet #30", 7.5),
        ("OXYCODONE HCL ER 12 HR 20 MG TAB", 30),
        ("OxyContin 10", 15),
        ("Percocet|5-325 mg", 7.5),
        ("PERCOCET 7.5/325", 11.25),
        ("OXYCODON-ACETAMINOPHEN|7,5-325", 11.25),
        ("acetaminophen-oxycodone|325 mg-10 mg", 15),
        ("acetaminophen-oxycodone|10-325 mg", 15),
        ("oxycodone-naloxone|20-10 mg", 30),
        ("HYDROCO/APAP|5-325MG", 5),
        ("Norco 10-325 Tablet", 10),
        ("hydrocodone-ibuprofen|7.5-200", 7.5),
        ("Acetaminophen 325 MG / Hydrocodone Bitartrate 5 MG Oral Tablet [Norco 5/325]", 5),
        ("APAP/CODEINE|300-30 MG", 4.5),
        ("ACETAMINOPHEN-COD #3 TABLET", 4.5),
        ("Tylenol #4", 9),
        ("Tylenol 3", 4.5),
        ("Tylenol with codeine|#3", 4.5),
        ("Tylenol with Codeine No. 3", 4.5),
        ("butalbital-APAP-caffeine-codeine|50-325-40-30 mg", 4.5),
        ("Ultracet|37.5-325", 3.75),
        ("pentazocine-naloxone|50-0.5 mg", 18.5),
        ("belladonna-opium|16.2-60 mg|suppository", 60),
        ("MS Contin|15 mg", 15),
        ("Codeine Contin|50 mg", 7.5),
        ("Dilaudid|2 mg", 8),
        ("oxycodone|5 mg/5 mL|solution", 1.5),
        ("oxycodone|5 mg per 5 mL||mL", 1.5),
        ("oxycodone|5|solution|mg/5mL", 1.5),
        ("morphine|20|concentrate|MG/ML", 20),
        ("MORPHINE SULF 100 MG/5 ML CONC 30 ML", 20),
        ("hydrocodone-APAP|7.5-325 mg/15 mL|solution", 0.5),
        ("HYDROCODONE-ACETAMN 7.5-325/15||SOLUTION", 0.5),
        ("HYDROCODONE-ACETAMN 7.5-325/15", 0.5),
        ("ACETAMINOP-CODEINE 120-12 MG/5", 0.36),
        ("CODEINE-GUAIFEN 10-100 MG/5", 0.3),
        ("oxycodone 5 mg/tsp", 1.5),
        ("oxycodone 5 mg/APAP 325 mg", 7.5),
        ("oxycodone 5 mg tablet|5", 7.5),
        ("promethazine-codeine|6.25-10 mg/5 mL|syrup", 0.3),
        ("methadone|40|tablet for suspension|mg", 120),
        ("butorphanol|10 mg/mL|nasal spray", 70),
        ("fentanyl|25 mcg/hr", 180),
        ("fentanyl|25 \N{MICRO SIGN}g/h|patch", 180),
        ("DURAGESIC-50", 360),
        ("72 HR Fentanyl 0.025 MG/HR Transdermal System", 180),
        ("fentanyl citrate|1,200 mcg|lozenge", 156),
        ("fentanyl|200|buccal film|mcg", 36),
        ("Lazanda|100 mcg/spray", 16),
        ("Subsys|100 mcg", 18),
        ("TRAMADOL HCL ER TB24 100 MG", 10),
        ("TRAMADOL C-IV 50MG TAB", 5),
        ("OXYCONTIN T12A 20 MG", 30),
        ("OXYCODONE (C-2) 5MG TAB", 7.5),
        ("OXYCODONE 1/2 TAB 5MG", 7.5),
        ("OXYCOD/APAP TAB7.5-325", 11.25),
        ("codeine 30 / butalbital 50 mg", 4.5),
        ("HC/APAP 5/325", 5),
        ("MSO4 15MG", 15),
        ("T#3", 4.5),
        ("OXY CONTIN 10 MG", 15),
        ("HYD POL/CPM SUS 10-8/5ML", 2),
        ("hydrocodone-homatropine|5-1.5 mg|tablet", 5),
        ("morphine|10 mg/0.5 mL|oral syringe", 20),
    ],
)
def test_dose_as_pharmacies_type_it(written, expected):
    assert ome_per_unit(*written.split("|")) == pytest.approx(expected)


@pytest.mark.parametrize(
    "written",
    [
        "oxycodone",
        "oxycodone|0",
        "oxycodone|5 mg|solution",  # in 1 mL, or in 5?
        "oxycodone|5 mg||mL",
        "oxycodone|5 mg/5 mL|tablet",
        "oxycodone|10/5",
        "OXYCODONE 5MG/5",
        "MORPHINE SULFATE 20 MG/M",
        "HYDROCODONE-ACETAMINO 7.5-325/1",
        "HYDROCODONE-ACETAMINOP 7.5-325/",
        "oxycodone 10 mg|5 mg",
        "oxycodone|10-May",
        "oxycodone 30 tabs",
        "Percocet|325 mg",
        "acetaminophen-codeine|2",
        "morphine|10 mg/mL|injection",
        "morphine|100%|powder",
        "fentanyl|100 mcg",
        "fentanyl|100 mcg|spray",
        "fentanyl|2.5 mg|patch",
        "fentanyl|50 mcg/mL",
        "Suboxone|8-2 mg|film",
        "Butrans|10 mcg/hr|patch",
        "Apadaz|6.12-325 mg",
        "morphine / oxycodone|12 mg",
        "PROMETH/COD SYP 6.25-10",
        "CHERATUSSIN AC|10-100",
        "ACETAMINOPHEN-CODEINE 120-12",
        "TUSSIONEX|10-8 MG|SUS",
        "oxycodone|5 mg||Milliliters",
        "oxycodone|5 mg||02",
        "oxycodone|5 mg|tablet|BOTTLE",
        "oxycodone|5 mg|oral syringe",
        "DILAUDID-5||LIQUID",
        "CODEINE SULFATE|1 GR",
        "OXYCODONE TAB 100 EA",
        "OXYCODONE 30 TABLETS",
        "TRAMADOL HCL ER TB24",
        "TRAMADOL HCL 5",
        "HYDROCODONE-ACETAMINOPHEN 7.",
        "morphine|10 mg/mL|SDV",
        "morphine|10 mg/mL|I.V.",
        "morphine|4 mg/mL|SYRG",
    ],
)
def test_an_opioid_in_doubt_has_no_dose(written):
    assert identify(*written.split("|")).drug_class == "opioid"
    assert ome_per_unit(*written.split("|")) is None


def test_look_alikes_are_not_opioids():
    names = "apomorphine, Tiotropium Bromide, NALOXONE HCL 4 MG NASAL SPRAY, naltrexone, "
    names += "ipratropium, hydrocortisone, trazodone, Tylenol 325 mg, Tylenol 8 HR"
    assert {identify(name).drug_class for name in names.split(", ")} == {"other"}


def test_a_name_with_an_unknown_word_is_not_recognised():
    for name in (
        "acetaminophen-oxicodone",
        "cod liver oil",
        "Uniphyl Contin",
        "codeine-free syrup",
        "",
        "tablet",
    ):
        assert identify(name).drug_class is None


@pytest.mark.parametrize("column", ["GENNME", "PRODNME"])
def test_names_agree_with_cdc_s_sheet_or_are_unknown(shared, column):
    sheet = pl.read_csv(shared / "data/cdc/cdc_2018_opioids_ndc.csv", infer_schema=False)
    written = sheet.select(column, "Strength_Per_Unit", "Master_Form", "UOM").rows()
    doses = {row: ome_per_unit(*row) for row in set(written)}
    ours = pl.Series([doses[row] for row in written], dtype=pl.Float64)
    theirs = sheet["Strength_Per_Unit"].cast(float) * sheet["MME_Conversion_Factor"].cast(float)
    assert (ours - theirs).abs().max() < 1e-9
    assert ours.filter(theirs.is_null()).is_null().all()
    assert ours.count() / theirs.count() >= 0.99


@pytest.mark.parametrize(
    "written",
    ["N400406051201", "00406-051201", "00406051201", "0406-0512-01", "00406-512-01",
     "00406-0512-1", "406051201", "406051201.0",
     "00406 0512 01", "00406-*512-01", "'00406051201"],
)  # fmt: skip
def test_an_ndc_in_every_spelling(written):
    assert readings(written) == ["00406051201"]


NAMED = """
    patient_id,fill_date,drug,strength,quantity
    P1,2019-01-10,oxycodone,5,10
    P1,2019-01-11,tramadol,50,10
    P1,2019-01-12,hydromorphone,2,10
    P1,2019-01-13,methadone,5,10
    P1,2019-01-14,buprenorphine,2,10
    P1,2019-01-15,oxycodone,5,0
    P1,2019-01-16,oxycodone,5,
    """


@pytest.mark.parametrize(
    ("dose", "expected", "words"),
    [
        ("", [100, 100, 235, None], "CDC 2022"),
        ('factors = "cdc2018"', [50, 80, 150, None], "CDC 2018"),
        (
            "own_factors = { Tramadol = 0.15, buprenorphine = 30 }",
            [75, 100, 235, 600],
            "the study's own, else CDC 2022",
        ),
    ],
)
def test_factor_sets(registry, dose, expected, words):
    result = registry.run(f"[dose]\n{dose}", fills=NAMED)
    assert [ome for _, ome in result.refills] == [*expected, None, None]
    assert result.findings.factor_set == words


def test_a_misspelt_factor_or_ingredient_is_refused(registry):
    assert "Did you mean 'tramadol'" in registry.refusal("dose.own_factors = { tramadl = 1 }")
    assert "Did you mean 'codeine'" in registry.refusal('dose.names = { t3 = "codene" }')


def test_what_matched_nothing_is_listed_and_can_be_named(registry):
    fills = """
        patient_id,fill_date,drug,strength,quantity
        P1,2019-01-10,oxycodone,5,10
        P1,2019-01-11,Oxicodone,5,10
        P1,2019-01-12,Zyxal,5,10
        P1,2019-01-13,ZYXAL,10,10
        P1,2019-01-14,zolpidem,5,10
        P1,2019-01-15,,5,10
        """
    result = registry.run(fills=fills)
    listed = [(p.product, p.fills, p.patients) for p in result.findings.unmatched_products]
    assert listed == [("ZYXAL", 2, 1), ("(no name)", 1, 1), ("OXICODONE", 1, 1)]
    assert result.notes["misspelt_opioids"].count == 1
    assert "ZYXAL" in (result.folder / "cohort/patient_level/products_to_review.csv").read_text()
    named = registry.run('dose.names = { oxicodone = "oxycodone", zyxal = "not an opioid" }')
    assert named.refills == [(1, 75)]
    assert named.check("unmatched") == (1, 6)


def test_a_given_dose_comes_first(registry):
    result = registry.run(
        fills="""
        patient_id,fill_date,drug,strength,quantity,ome
        P1,2019-01-10,oxycodone,5,10,
        P1,2019-01-11,oxycodone,5,10,70
        P1,2019-01-12,oxycodone,5,10,
        P1,2019-01-13,Zyxal,5,10,30
        P1,2019-01-14,Zyxal,5,10,0
        P1,2019-01-15,alprazolam,1,10,
        """
    )
    assert result.refills == [(1, 70), (2, 75), (3, 30)]
    assert [(p.product, p.fills) for p in result.findings.unmatched_products] == [("ZYXAL", 1)]
    assert result.check("unmatched") == (1, 6)


PRODUCTS = """
    ndc,drug,strength,unit,factor
    01234567890,tramadol,50,MG,0.1
    12345067890,morphine,15,MG,1
    55555-0123-01,house mixture,2,MG/ML,3
    """
BY_NDC = 'sources.products.path = "products.csv"\n'


def ndc_fills(*codes):
    rows = [f"P1,2019-01-{10 + i},{code},10" for i, code in enumerate(["01234567890", *codes])]
    return "\n".join(["patient_id,fill_date,ndc,quantity", *rows])


def test_a_product_table_s_factors_apply_unless_a_set_is_named(registry):
    fills = ndc_fills("1234-5678-90", "5555512301", "99999999999")
    result = registry.run(BY_NDC, products=PRODUCTS, fills=fills)
    assert result.refills == [(1, 50), (2, 60)]
    assert result.findings.factor_set == "the product table's own"
    assert [p.product for p in result.findings.unmatched_products] == ["99999999999"]
    assert registry.run(BY_NDC + 'dose.factors = "cdc2022"').refills == [(1, 100), (2, None)]


def test_ten_digits_that_the_table_cannot_settle(registry):
    refusal = registry.refusal(BY_NDC, products=PRODUCTS, fills=ndc_fills("1234567890"))
    assert "fills.csv, row 3, ndc" in refusal
    assert "ten_digit_ndc" in refusal
    assert registry.run(BY_NDC + 'sources.fills.ten_digit_ndc = "5-3-2"').refills == [(1, 150)]


def test_faults_of_ndcs(registry):
    assert "[sources.products]" in registry.refusal(fills=ndc_fills())
    rounded = registry.refusal(BY_NDC, products=PRODUCTS, fills=ndc_fills("1.23451E+10"))
    assert "row 3, ndc: this is a code that a spreadsheet has rounded" in rounded
    twice = PRODUCTS + "01234567890,tramadol,100,MG,0.1\n"
    assert "products.csv, row 5" in registry.refusal(BY_NDC, products=twice, fills=ndc_fills())
