-- Reads: surgery_rows, first_surgeries, own_cohort.
-- Makes: chosen, chosen_rows, tied, agreed, index_surgeries.
-- A study's own cohort query chooses each patient's surgery. Without one, own_cohort is empty and
-- the first surgery is chosen.
create or replace view chosen as
select columns(lambda name: name in getvariable('own_columns')) from own_cohort
union all by name
select patient_id, surgery_date from first_surgeries where not getvariable('has_own_cohort');

create or replace table chosen_rows as
from surgery_rows semi join chosen using (patient_id, surgery_date);

create or replace table tied as
select patient_id from chosen_rows group by patient_id having count(*) > 1;

create or replace macro agreed(cell) as case when min(cell) = max(cell) then min(cell) end;

-- One row per patient. Several rows on the chosen day are one operation: it ends at the latest
-- discharge, and a covariate on which they disagree is missing. A column of the study's own query
-- takes the place of the surgery's.
create or replace table index_surgeries as
with operations as (
    from chosen_rows anti join tied using (patient_id)
    union all by name
    select
        patient_id,
        max(discharge_date) as discharge_date,
        min(death_date) as death_date,
        min(followup_start) as followup_start,
        max(followup_end) as followup_end,
        agreed(columns(
            * exclude (patient_id, discharge_date, death_date, followup_start, followup_end)
        ))
    from chosen_rows semi join tied using (patient_id)
    group by patient_id
)
from chosen
left join (
    select columns(lambda name: name = 'patient_id' or name not in getvariable('own_columns'))
    from operations
) using (patient_id);
