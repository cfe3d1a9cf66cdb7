-- Reads: source_fills.  Makes: undispensed_fills.
-- OMOP records orders, administrations and medication lists beside the drugs that a pharmacy
-- dispensed. They are set aside, so that an order and its dispensing are not two refills. A study
-- can list the types to keep instead, as drug_types.
create or replace table undispensed_fills as
select "row id"
from (select "row id", coalesce(drug_type_concept_id::double, 0)::bigint as type from source_fills)
where case
    when len(getvariable('drug_types')) > 0 then not list_contains(getvariable('drug_types'), type)
    else type in (
        38000177, 38000178, 38000179, 38000180, 43542358, 44787730, 581373,  -- the old vocabulary
        32818, 32830, 32833, 32838, 32865                                    -- the new one
    )
end;
