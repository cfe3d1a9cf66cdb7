-- One row per patient and day: two prescriptions picked up together are one refill. If either
-- dose is unknown, so is the day's: NaN carries that through the sum. Whole millionths add up
-- exactly, in any order.
create table fill_days as
select
    patient,
    day,
    day is not distinct from initial_day as is_initial,
    nullif(sum(coalesce(round(ome * 1e6), 'nan')), 'nan') / 1e6 as ome
from opioid_timeline
join candidates using (patient)
where day = initial_day or day > greatest(initial_day, 0) and day <= last_day
group by all;

create view refills as
select patient, day, ome from fill_days join candidates using (patient) where not is_initial;
