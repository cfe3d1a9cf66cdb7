"""The OMOP Common Data Model as a source."""

import duckdb
import polars as pl
import pytest

from markcox.ingest.inputs import ingest_inputs
from markcox.ingest.omop import COLUMNS

STUDY = """
covariates = { age = {}, sex = {}, race = {} }
[sources.omop]
procedure_concepts = [10]
"""
TABLES = {
    "person": """
        person_id,year_of_birth,gender_concept_id,race_concept_id,ethnicity_concept_id
        9007199254740993,1969,8532,8516,0
        2,1970,8507,0,0
        3,1970,8507,0,0
        """,
    "observation_period": """
        person_id,observation_period_start_date,observation_period_end_date
        9007199254740993,2010-01-01,2012-01-01
        9007199254740993,2017-01-01,2019-12-31
        2,2018-06-01,2019-12-31
        """,
    "procedure_occurrence": """
        person_id,procedure_concept_id,procedure_date,visit_occurrence_id
        9007199254740993,99,2018-05-10,
        9007199254740993,11,2019-01-10,1
        2,10,2019-01-10,
        3,10,2019-01-10,
        """,
    "concept_ancestor": "ancestor_concept_id,descendant_concept_id\n10,11\n",
    "visit_occurrence": "visit_occurrence_id,visit_end_date\n1,2019-01-20\n",
    "death": "person_id,death_date\n9007199254740993,2019-04-20\n",
    "drug_exposure": """
        person_id,drug_concept_id,drug_exposure_start_date,quantity,days_supply,provider_id,drug_type_concept_id,drug_source_concept_id
        9007199254740993,100,2019-01-30,10,3,,32869,0
        9007199254740993,100,2019-02-09,10,3,,32869,0
        9007199254740993,100,2019-02-10,10,3,,32838,0
        9007199254740993,101,2019-02-19,100,3,,32869,0
        9007199254740993,102,2019-03-01,2,6,,32869,0
        9007199254740993,1103314,2019-03-11,2,6,,32869,0
        9007199254740993,500,2019-03-12,2,6,,32869,0
        """,
    "drug_strength": """
        drug_concept_id,ingredient_concept_id,amount_value,amount_unit_concept_id,numerator_value,numerator_unit_concept_id,denominator_value,denominator_unit_concept_id
        100,1125315,325,8576,,,,
        100,1124957,5,8576,,,,
        101,1110410,,,10,8576,5,8587
        102,1154029,,,0.025,8576,,8505
        """,
}
EXPECTED = [(30, 1, 75), (10, 1, 200), (10, 1, 360), (10, 1, None), (40, 0, None)]


@pytest.fixture
def registry(registry):
    for name, content in TABLES.items():
        registry.write(f"cdm/{name.upper()}.csv", content)
    return registry


def test_a_folder_of_tables(registry):
    result = registry.run(STUDY + 'path = "cdm"')
    assert result.gaps.drop("died").rows() == [
        ("9007199254740993", *gap, 50, "Female", "Black") for gap in EXPECTED
    ]
    assert result.attrition == {"followup": 1, "lookback": 1, "opioid_naive": 0, "initial_fill": 0}
    assert result.set_aside() == {"Ordered, administered or listed, not dispensed": 1}
    assert [p.product for p in result.findings.unmatched_products] == ["CONCEPT 500"]
    assert "no concept table" in result.notes["omop_lacks"].text
    assert len(ingest_inputs(registry.study(STUDY + 'path = "cdm"')).files) == len(TABLES)


def test_a_database_and_a_choice_of_types(registry):
    with duckdb.connect(registry.folder / "cdm.duckdb") as database:
        for name in TABLES:
            path = registry.folder / f"cdm/{name.upper()}.csv"
            database.read_csv(str(path)).create(name)
    result = registry.run(STUDY + 'path = "cdm.duckdb"\ndrug_types = [32869, 32838]')
    assert result.refills == [(30, 75), (31, 75), (40, 200), (50, 360), (60, None)]


def test_the_study_s_own_surgeries_can_replace_the_packaged_ones(registry):
    registry.write(
        "s.sql",
        "select person_id as patient_id, procedure_date as surgery_date, 1 as age, 1 as sex, "
        "1 as race from procedure_occurrence where procedure_concept_id = 11",
    )
    own = 'sources.surgeries.sql = "s.sql"\n'
    own += "cohort = { initial_window = [0, 20], data_end = 2019-02-09 }"
    assert registry.run(own + STUDY + 'path = "cdm"').refills == [(30, 75)]


def test_a_missing_table_or_concept_is_named(registry):
    assert "procedure_concepts" in registry.refusal(STUDY.replace("10", "12") + 'path = "cdm"')
    (registry.folder / "cdm/DRUG_STRENGTH.csv").unlink()
    assert "drug_strength is missing" in registry.refusal(STUDY + 'path = "cdm"')


def test_every_column_read_is_in_the_standard(shared):
    fields = pl.read_csv(shared / "data/OMOP_CDMv5.4_Field_Level.csv", infer_schema=False)
    standard = set(fields.select(pl.nth(0, 1).str.to_lowercase()).rows())
    assert {(table, role.name) for table, roles in COLUMNS.items() for role in roles} <= standard


def test_the_synpuf_sample_runs_with_what_it_lacks_named(registry, shared):
    result = registry.run(
        STUDY.replace("10", "2108115")
        + f"path = '{shared / 'data/omop_synpuf50'}'\n"
        + "[cohort]\nopioid_naive = false\nrequire_initial_fill = false"
    )
    lacks = " ".join(note.text for note in result.findings.notes if note.code == "omop_lacks")
    assert "no concept_ancestor" in lacks
    assert "drug_strength lacks amount_unit_concept_id" in lacks
    assert result.gaps["mark"].count() > 0
