"""Doses in a study: factors, products that match nothing, and a table of NDCs."""

import pytest

from markcox.drugs.ndc import readings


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


def test_another_package_matches_by_labeler_and_product(registry):
    products = PRODUCTS + "77777000101,morphine,15,MG,1\n77777000102,morphine,30,MG,1\n"
    fills = ndc_fills("12345067805", "123450678", "12345-678", "77777000103", "12345067990")
    result = registry.run(BY_NDC, products=products, fills=fills)
    assert result.refills == [(1, 150), (2, 150), (3, 150), (4, None)]
    assert [p.product for p in result.findings.unmatched_products] == ["12345067990"]
    exact = registry.run(BY_NDC + "dose.exact_ndcs = true")
    assert exact.refills == []
    assert exact.notes["ndc_near_opioid"].count == 4


def test_a_name_that_contradicts_its_ndc_is_reported(registry):
    result = registry.run(
        BY_NDC,
        products=PRODUCTS + "22222000101,alprazolam,1,MG,\n",
        fills="""
        patient_id,fill_date,ndc,drug,quantity
        P1,2019-01-10,12345067890,morphine 15 mg,10
        P1,2019-01-11,12345067890,MS Contin,10
        P1,2019-01-12,12345067890,morphine 30 mg tab,10
        P1,2019-01-13,12345067890,oxycodone 15 mg tab,10
        P1,2019-01-14,12345067890,lisinopril 10 mg,10
        P1,2019-01-15,22222000101,oxycodone 5 mg tab,10
        P1,2019-01-16,12345067890,Zyxal,10
        """,
    )
    assert result.refills == [(1, 150), (2, None), (3, None), (4, None), (6, 150)]
    assert result.notes["name_contradicts_ndc"].count == 4


def test_forms_and_units_must_be_listed_for_an_ndc_too(registry):
    result = registry.run(
        BY_NDC,
        products="""
        ndc,drug,strength,unit,form,factor
        11111000101,morphine,15,MG,tablet,1
        11111000201,morphine,10,MG/ML,injection,1
        11111000301,house mixture,10,mg/5 mL,solution,1
        """,
        fills="""
        patient_id,fill_date,ndc,quantity,unit,route
        P1,2019-01-10,11111000101,10,,
        P1,2019-01-11,11111000101,10,each,oral
        P1,2019-01-12,11111000101,10,bottle,
        P1,2019-01-13,11111000101,10,mL,
        P1,2019-01-14,11111000201,10,mL,
        P1,2019-01-15,11111000301,10,mL,
        P1,2019-01-16,11111000301,10,mL,IV
        """,
    )
    assert [ome for _, ome in result.refills] == [150, None, None, None, 20, None]


def monthly_fills(codes, name=""):
    rows = [
        f"P1,2019-{1 + i // 3:02}-{10 + i % 3},{code},10,{name}" for i, code in enumerate(codes)
    ]
    return "\n".join(["patient_id,fill_date,ndc,quantity,drug", *rows])


def test_a_product_table_that_looks_older_than_the_fills(registry):
    old, new = "12345067890", "99999000101"
    mixed = registry.run(BY_NDC, products=PRODUCTS, fills=monthly_fills([old, new] * 12))
    assert mixed.notes["unlisted_ndcs"].count == 12
    assert "old_product_table" not in mixed.notes
    registry.write("cdc_2017.csv", PRODUCTS)
    by_year = registry.run('sources.products.path = "cdc_2017.csv"').notes["old_product_table"]
    assert (by_year.count, "named for 2017" in by_year.text) == (12, True)
    falling = registry.run(BY_NDC, fills=monthly_fills([old] * 12 + [new] * 12))
    assert "later fills" in falling.notes["old_product_table"].text
    named = registry.run(BY_NDC, fills=monthly_fills([old, new] * 12, "morphine 15 mg"))
    assert "read by their names" in named.notes["old_product_table"].text


@pytest.mark.parametrize(
    ("refill", "cause"),
    [("oxycodone 5 mg,0", "quantity that is 0"), ("oxycodone,10", "dose audit")],
)
def test_a_warning_says_when_no_refill_has_a_dose(registry, refill, cause):
    fills = "patient_id,fill_date,drug,quantity\nP1,2019-01-10,oxycodone 5 mg,10\n"
    result = registry.run(fills=f"{fills}P1,2019-01-20,{refill}\n")
    assert cause in result.notes["no_refill_has_dose"].text
