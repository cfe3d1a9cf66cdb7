-- Reads: subject_rows, unmet_criteria.  Makes: cohort.
-- For ready gaps, events or intervals, this is the stage's only step. A subject leaves the cohort
-- if any of its rows fails one of the study's criteria.
create or replace view cohort as from subject_rows anti join unmet_criteria using (subject);
