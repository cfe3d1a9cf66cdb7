-- Reads: source_fills.  Makes: undispensed_fills.
-- OMOP records orders, administrations and medication lists beside the drugs that a pharmacy
-- dispensed. Only the types in drug_types are kept, so that an order and its dispensing are not
-- two refills. A missing type is 0.
create or replace table undispensed_fills as
select "row id"
from source_fills
where not list_contains(
    getvariable('drug_types'), coalesce(drug_type_concept_id::double, 0)::bigint
);
