-- Reads: followup, opioid_timeline.  Makes: opioid_use, candidates.
-- What the cohort's rules need to know of each patient. Windows include both their ends.
create or replace table opioid_use as
select
    patient,
    count(*) filter (
        day between getvariable('naive_from') and getvariable('naive_to')
    ) as prior_opioid_fills,
    min(day) filter (
        day between getvariable('initial_from') and discharge_day + getvariable('initial_to')
        and day <= last_day
    ) as first_in_window,
    count(*) filter (day > death_day) as fills_after_death
from opioid_timeline
join followup using (patient)
group by patient;

create or replace table candidates as
select
    patient, patient_id, surgery_date, first_day, last_day,
    coalesce(prior_opioid_fills, 0) as prior_opioid_fills,
    if(getvariable('initial_is_given'), given_initial_day, first_in_window) as initial_day,
    -- The day from which the first gap runs.
    if(getvariable('from_initial_fill'), greatest(initial_day, 0), 0) as origin
from followup
left join opioid_use using (patient);
