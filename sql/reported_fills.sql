-- Every readable fill as it was reported, before corrections. Codes are still as they were typed:
-- tidying them is slow, so it waits until rows have been filtered.
create view reported_fills as
select
    * replace (
        case
            when status = 'void' then 'void'
            when status = 'reversal' or quantity < 0 or ome < 0 then 'reversal'
            else coalesce(status, 'new')
        end as status
    )
from {typed};
