-- From here on, time is in days from surgery, and a patient is a number in order of id.
create table followup as
select
    row_number() over (order by patient_id)::integer as patient,
    patient_id,
    chosen.surgery_date,
    greatest(chosen.discharge_date - chosen.surgery_date, 0)::integer as discharge_day,
    (greatest(getvariable('data_start')::date, followup_start) - chosen.surgery_date)::integer
        as first_day,
    (least(getvariable('data_end')::date, chosen.death_date, patients.death_date, followup_end)
        - chosen.surgery_date)::integer as last_day,
    (least(chosen.death_date, patients.death_date) - chosen.surgery_date)::integer as death_day,
    ({initial_fill_date} - chosen.surgery_date)::integer as given_initial_day
from index_surgeries as chosen
join patients using (patient_id);

-- DuckDB takes the fills to be fewer than the patients, and would build its hash table of them.
set disabled_optimizers = 'build_side_probe_side';
create table opioid_timeline as
select patient, (fill_date - followup.surgery_date)::integer as day, ome
from (select patient_id, fill_date, ome from opioid_fills)
join followup using (patient_id);
reset disabled_optimizers;
