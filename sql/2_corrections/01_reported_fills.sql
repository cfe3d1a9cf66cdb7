-- Reads: source_fills.  Makes: reported_fills.
-- Every readable fill as it was reported, before corrections. Prescription numbers and other codes
-- are still as they were typed: tidying them is slow, so it waits until rows have been filtered.
create or replace view reported_fills as
select
    * replace (
        case
            -- Also if it is marked as void: a claim's reversal often bears its own, later date.
            when quantity < 0 or ome < 0 then 'reversal'
            else coalesce(status, 'new')
        end as status
    )
from source_fills;
