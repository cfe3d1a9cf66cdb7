-- One row per patient and day: two prescriptions picked up together are one refill. If either
-- dose is unknown, so is the day's. Whole millionths add up exactly, in any order.
create table fill_days as
select
    patient,
    day,
    day is not distinct from initial_day as is_initial,
    case when count(ome) = count(*) then sum((ome * 1e6)::bigint) / 1e6 end as ome
from opioid_timeline
join candidates using (patient)
where day = initial_day or day > greatest(initial_day, 0) and day <= last_day
group by all;

create view refills as
select patient, day, ome from fill_days semi join candidates using (patient) where not is_initial;
