-- Reads: procedure_occurrence, concept_ancestor, person, concept, death, visit_occurrence,
-- observation_period.  Makes: rows, which are then read as the source of surgeries.
-- A surgery is a procedure with one of the study's concepts, or a descendant of one.
with wanted as (
    select unnest(getvariable('procedure_concepts')) as concept_id
    union
    select descendant_concept_id from concept_ancestor
    where list_contains(getvariable('procedure_concepts'), ancestor_concept_id)
),
procedures as (
    select distinct person_id, procedure_date, procedure_concept_id, visit_occurrence_id
    from procedure_occurrence
    where procedure_concept_id in (from wanted)
),
deaths as (select person_id, min(death_date) as death_date from death group by person_id)
select
    procedures.person_id as patient_id,
    procedure_date as surgery_date,
    visit_end_date as discharge_date,
    death_date,
    -- A surgery outside every observation period has no follow-up.
    coalesce(observation_period_start_date, procedure_date) as followup_start,
    coalesce(observation_period_end_date, procedure_date) as followup_end,
    procedure_concept_id,
    year(procedure_date) - year_of_birth as age,
    case gender_concept_id when 8507 then 'Male' when 8532 then 'Female' end as sex,
    case race_concept_id
        when 8527 then 'White'
        when 8516 then 'Black'
        when 8515 then 'Asian'
        when 8657 then 'American Indian or Alaska Native'
        when 8557 then 'Native Hawaiian or Other Pacific Islander'
        else if(race_concept_id > 0, coalesce(race.concept_name, race_concept_id::bigint::varchar), null)
    end as race,
    case ethnicity_concept_id when 38003563 then 'Hispanic' when 38003564 then 'Not Hispanic' end
        as ethnicity
from procedures
left join person using (person_id)
left join concept as race on race.concept_id = race_concept_id
left join deaths using (person_id)
left join visit_occurrence using (visit_occurrence_id)
left join observation_period as observed
    on observed.person_id = procedures.person_id
    and procedure_date between observation_period_start_date and observation_period_end_date
