-- Reads: gap_rows.  Makes: incomplete_subjects_rows.
-- For a ready gap table. A subject's weight depends on all of its gaps, so if one row is
-- unreadable, its other rows are set aside too.
create or replace table incomplete_subjects_rows as
select "row id"
from gap_rows
where is_readable and subject in (select subject from gap_rows where not is_readable);
