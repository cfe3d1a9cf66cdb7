-- Reads: chosen, chosen_rows, tied, continuous_spans, enrolled.  Makes: agreed, index_surgeries.
-- One row per patient. Several rows on the chosen day are one operation: it ends at the latest
-- discharge, and a covariate on which they disagree is missing. A column of the study's own query
-- takes the place of the surgery's. Follow-up is cut to the span in which the patient is enrolled.
create or replace macro agreed(cell) as case when min(cell) = max(cell) then min(cell) end;

create or replace table index_surgeries as
with merged as (
    select
        patient_id,
        max(discharge_date) as discharge_date,
        min(death_date) as death_date,
        agreed(columns(
            * exclude (patient_id, discharge_date, death_date, followup_start, followup_end)
        ))
    from tied
    group by patient_id
),
unbroken as (
    select patient_id, start_date as followup_start, end_date as followup_end
    from continuous_spans
    where not is_enrolment
),
operations as (
    from chosen_rows anti join tied using (patient_id)
    union all by name
    from merged left join unbroken using (patient_id)
),
joined as (
    from chosen
    left join (
        select columns(lambda name: name = 'patient_id' or name not in getvariable('own_columns'))
        from operations
    ) using (patient_id)
)
select joined.* replace (
    greatest(joined.followup_start, enrolled.enrolled_from) as followup_start,
    least(joined.followup_end, enrolled.enrolled_until) as followup_end
)
from joined
left join enrolled using (patient_id);
