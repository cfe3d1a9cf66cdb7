"""The OMOP Common Data Model, 5.3 or 5.4, as a source of surgeries and fills."""

from collections.abc import Callable

from markcox.db.engine import Engine
from markcox.db.query_text import Query
from markcox.errors import InputError
from markcox.findings import Note
from markcox.ingest.tables.roles import Kind, Role
from markcox.ingest.tables.source_table import SourceTable, with_absent_roles


def _roles(required: str, optional: str = "") -> tuple[Role, ...]:
    def kind(column: str) -> Kind:
        if column in ("person_id", "visit_occurrence_id"):  # may be too long for a float
            return "id"
        if column in ("concept_name", "provider_id"):
            return "text"
        return "date" if column.endswith("_date") else "number"

    # Only `required` columns must be there, and none need have a value.
    return tuple(
        Role(column, kind(column), required=column in required.split(), may_be_empty=True)
        for column in f"{required} {optional}".split()
    )


COLUMNS = {
    "person": _roles(
        "person_id", "year_of_birth gender_concept_id race_concept_id ethnicity_concept_id"
    ),
    "observation_period": _roles(
        "person_id observation_period_start_date observation_period_end_date"
    ),
    "procedure_occurrence": _roles(
        "person_id procedure_concept_id procedure_date", "visit_occurrence_id"
    ),
    "drug_exposure": _roles(
        "person_id drug_concept_id drug_exposure_start_date",
        "quantity days_supply provider_id drug_type_concept_id drug_source_concept_id",
    ),
    "drug_strength": _roles(
        "drug_concept_id ingredient_concept_id",
        "amount_value amount_unit_concept_id numerator_value numerator_unit_concept_id "
        "denominator_value denominator_unit_concept_id",
    ),
    "death": _roles("person_id death_date"),
    "concept": _roles("concept_id concept_name"),
    "concept_ancestor": _roles("ancestor_concept_id descendant_concept_id"),
    "visit_occurrence": _roles("visit_occurrence_id visit_end_date"),
}
_WITHOUT = {  # the tables that may be absent, and what follows
    "death": "no death ends follow-up",
    "concept": "drugs are known by ingredient alone, so an injection cannot be told from a liquid",
    "concept_ancestor": "only the listed procedure concepts count, not their descendants",
    "visit_occurrence": "there are no discharge dates",
}


def packaged_query(engine: Engine, name: str) -> Query:
    return Query(f"markcox's omop_{name}.sql", engine.step_text(f"omop_{name}"))


def relations(
    engine: Engine, query: Query, open_table: Callable[[str], SourceTable | None]
) -> tuple[dict[str, str], list[Note]]:
    """The tables that a packaged query reads, with what is absent filled in and named."""
    found, lacks = {}, []
    for name in query.tables(COLUMNS):
        table = open_table(name)
        if table is None and name not in _WITHOUT:
            raise InputError(f"sources.omop: the table {name} is missing. Add it.")
        if table is None:
            found[name] = f"(from {with_absent_roles('(select 1)', [], COLUMNS[name])} limit 0)"
            lacks.append(f"The OMOP source has no {name} table: {_WITHOUT[name]}.")
            continue
        found[name] = with_absent_roles(table.for_queries(), table.columns, COLUMNS[name])
        if absent := [role.name for role in COLUMNS[name] if role.name not in table.columns]:
            fallback = " Strengths are read from concept names." * (name == "drug_strength")
            lacks.append(f"The OMOP table {name} lacks {', '.join(absent)}.{fallback}")
    named = {name: engine.define(name, relation) for name, relation in found.items()}
    return named, [Note(code="omop_lacks", text=text) for text in lacks]


def find_undispensed(fills: SourceTable) -> None:
    """Makes `undispensed_fills`, the exposures that were not picked up from a pharmacy."""
    engine = fills.engine
    engine.set_variables(drug_types=fills.source.drug_types)
    engine.step("omop_undispensed")
    undispensed = engine.value("select count(*) from undispensed_fills")
    if undispensed and undispensed == engine.value("select count(*) from source_fills"):
        raise InputError(
            "sources.omop: no drug exposure is of a type that counts as dispensed. List the "
            "drug_type_concept_id values to use as drug_types."
        )
