-- Each patient's first surgery. A death counts on whichever of the patient's rows it is recorded.
create table patients as
select patient_id, min(surgery_date) as surgery_date, min(death_date) as death_date
from surgeries
group by patient_id
