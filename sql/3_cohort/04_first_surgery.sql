-- Reads: surgeries.  Makes: surgery_rows, first_surgeries.
-- The columns that the study uses are read once, as several steps need them.
create or replace table surgery_rows as
select columns(lambda name: name in getvariable('surgery_columns')) from surgeries;

-- Each patient's first surgery. A death counts on whichever of the patient's rows it is recorded.
create or replace table first_surgeries as
select patient_id, min(surgery_date) as surgery_date, min(death_date) as death_date
from surgery_rows
group by patient_id;
