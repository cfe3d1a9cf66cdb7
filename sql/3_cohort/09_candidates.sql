-- Reads: followup, opioid_timeline.  Makes: opioid_use, candidates.
-- What the cohort's rules need to know of each patient. Windows include both their ends.
set variable longest_stay = (select max(discharge_day) from followup);

create or replace table opioid_use as
select
    patient,
    count(*) filter (
        day between getvariable('naive_from') and getvariable('naive_to')
    ) as prior_opioid_fills,
    min(day) filter (
        day between getvariable('initial_from') and discharge_day + getvariable('initial_to')
        and day <= last_day
    ) as first_in_window
from opioid_timeline
join followup using (patient)
-- Most fills come after both windows, and it is quicker to leave them out before the join.
where day <= greatest(
    getvariable('naive_to'), getvariable('longest_stay') + getvariable('initial_to')
)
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
