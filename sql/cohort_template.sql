-- Who is in the cohort. As it stands, this is the default cohort: edit it to suit.
-- To use it, set sql = "cohort.sql" under [cohort].
--
-- Tables: surgeries, fills, opioid_fills, and any other [sources.NAME].
-- Result: one row per patient, with patient_id and surgery_date. Any other column can be a
-- covariate. Follow-up and refills are worked out from there.
with first_surgeries as (
    select patient_id, surgery_date, max(discharge_date) as discharge_date,
        min(followup_start) as followup_start, max(followup_end) as followup_end
    from surgeries
    group by patient_id, surgery_date
    qualify surgery_date = min(surgery_date) over (partition by patient_id)
)
select patient_id, surgery_date
from first_surgeries as s
where
    -- The records cover the year before surgery, as far as is known.
    (surgery_date - 365 < greatest(getvariable('data_start')::date, followup_start)) is not true
    -- Opioid-naive: no fill on days -365 to -31.
    and not exists (
        from opioid_fills as f
        where f.patient_id = s.patient_id and f.fill_date - s.surgery_date between -365 and -31
    )
    -- An initial prescription, from the day of surgery to 14 days after discharge.
    and exists (
        from opioid_fills as f
        where f.patient_id = s.patient_id
            and f.fill_date between s.surgery_date and greatest(s.surgery_date, s.discharge_date) + 14
            and f.fill_date <= least(getvariable('data_end')::date, s.followup_end, date '9999-12-31')
    )
