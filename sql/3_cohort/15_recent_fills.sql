-- Reads: dosed_fills, included, refills.  Makes: recent_fills.
-- Benzodiazepine and gabapentin fills in a window before each gap starts. A gap starts at the
-- patient's origin or at a refill, and has no row here if there are no such fills.
set disabled_optimizers = 'build_side_probe_side';  -- so that the fills are not held in memory
create or replace table recent_fills as
with gap_starts as (
    select patient, origin as start_day from included
    union all
    select patient, day from refills
),
sedatives as (
    select patient, fill_date - included.surgery_date as day, drug_class
    from dosed_fills
    join included using (patient_id)
    where drug_class in ('benzodiazepine', 'gabapentin')
)
select
    patient,
    start_day,
    count(*) filter (drug_class = 'benzodiazepine') as benzo_recent_fills,
    count(*) filter (drug_class = 'gabapentin') as gabapentin_recent_fills
from sedatives
join gap_starts using (patient)
where day - start_day between getvariable('recent_from') and getvariable('recent_to')
group by all;
reset disabled_optimizers;
