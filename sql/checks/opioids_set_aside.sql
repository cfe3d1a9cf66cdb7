-- Reads: source_fills, fill_corrections, opioid_fills, followup, exclusions.
-- Makes: rows, which list the OMOP drug types that would give excluded patients an initial fill.
-- It runs only to explain an empty cohort. Types that already count are listed too, because
-- drug_types replaces the default choice.
select distinct drug_type_concept_id::double::bigint as drug_type, true as is_set_aside
from source_fills
semi join (from fill_corrections where set_aside like '%not dispensed') using ("row id")
join followup using (patient_id)
semi join (from exclusions where rule in ('initial_fill', 'followup_after_initial')) using (patient)
where drug_class = 'opioid' and drug_type is not null
    and fill_date - surgery_date between getvariable('initial_from')
        and least(discharge_day + getvariable('initial_to'), last_day)
union
select distinct coalesce(drug_type_concept_id::double::bigint, 0), false from opioid_fills
order by drug_type
