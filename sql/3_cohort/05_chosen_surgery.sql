-- Reads: surgery_rows, first_surgeries, own_cohort.  Makes: chosen, chosen_rows, tied.
-- A study's own cohort query chooses each patient's surgery. Without one, own_cohort is empty and
-- the first surgery is chosen. `tied` has the rows of patients with several on the chosen day.
create or replace view chosen as
select columns(lambda name: name in getvariable('own_columns')) from own_cohort
union all by name
select patient_id, surgery_date from first_surgeries where not getvariable('has_own_cohort');

create or replace table chosen_rows as
from surgery_rows semi join chosen using (patient_id, surgery_date);

create or replace table tied as
from chosen_rows
semi join (select patient_id from chosen_rows group by patient_id having count(*) > 1)
    using (patient_id);
