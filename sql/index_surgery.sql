-- The chosen surgery's row. Several on that day are one operation: it ends at the latest
-- discharge, and a column on which they disagree is missing.
create table chosen_rows as
from surgeries semi join {chosen} using (patient_id, surgery_date);

create table tied as
select patient_id from chosen_rows group by patient_id having count(*) > 1;

create macro agreed(cell) as case when min(cell) = max(cell) then min(cell) end;

create view operations as
from chosen_rows anti join tied using (patient_id)
union all by name
select
    patient_id,
    min(surgery_date) as surgery_date,
    max(discharge_date) as discharge_date,
    min(death_date) as death_date,
    min(followup_start) as followup_start,
    max(followup_end) as followup_end
    {agreed_columns}
from chosen_rows semi join tied using (patient_id)
group by patient_id;
