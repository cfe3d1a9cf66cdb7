-- Who is in the cohort. As it stands, this is the default cohort: edit it to suit.
-- To use it, set sql = "cohort.sql" under [cohort].
--
-- Tables: surgeries, fills, opioid_fills, and any other [sources.NAME].
-- Result: one row per patient, with patient_id and surgery_date. Fills after initial_fill_date
-- are refills. Any other column can be a covariate, as can the columns of the surgeries.
with first_surgeries as (
    select
        patient_id,
        surgery_date,
        greatest(surgery_date, max(discharge_date)) as discharged,
        greatest(getvariable('data_start')::date, min(followup_start)) as seen_from,
        least(
            getvariable('data_end')::date,
            max(followup_end),
            min(min(death_date)) over (partition by patient_id)
        ) as seen_until
    from surgeries
    group by patient_id, surgery_date
    qualify surgery_date = min(surgery_date) over (partition by patient_id)
),
opioid_use as (
    select
        patient_id,
        count(*) filter (f.fill_date - s.surgery_date between -365 and -31) as earlier_fills,
        min(f.fill_date) filter (
            f.fill_date between s.surgery_date and least(s.discharged + 14, s.seen_until)
        ) as initial_fill_date
    from first_surgeries as s
    left join opioid_fills as f using (patient_id)
    group by patient_id
)
select patient_id, surgery_date, initial_fill_date
from first_surgeries
join opioid_use using (patient_id)
where (seen_from is null or seen_from <= surgery_date - 365)  -- the year before is on record
    and earlier_fills = 0                                     -- opioid-naive
    and initial_fill_date is not null                         -- an initial prescription
