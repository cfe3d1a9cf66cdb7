-- Reads: undispensed_fills, veterinary_fills, after_partial_reversals.  Makes: fill_corrections.
-- One row for each fill that does not stand as it was reported. Either it is set aside, with the
-- reason, or only a share of it stands. The share is null if the amount is unknown.
create or replace table fill_corrections as
select "row id", 'Ordered, administered or listed, not dispensed' as set_aside, 1::double as share
from undispensed_fills
union all
select "row id", 'Veterinary', 1 from veterinary_fills
union all
select row_id, set_aside, share from after_partial_reversals
where set_aside is not null or share is distinct from 1;
