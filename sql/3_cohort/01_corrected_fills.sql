-- Reads: source_fills, fill_corrections.  Makes: corrected_fills.
-- The fills that stand. "its share" is the part of the reported amount that was not reversed. A
-- negative number that is still here is a code for "missing".
create or replace view corrected_fills as
select
    source_fills.* replace (
        coalesce(status, 'new') as status,
        case when quantity >= 0 then quantity end as quantity,
        case when ome >= 0 then ome end as ome,
        case when days_supply >= 0 then days_supply end as days_supply
    ),
    if(changed."row id" is null, 1, changed.share) as "its share"
from source_fills
anti join (from fill_corrections where set_aside is not null) using ("row id")
left join (from fill_corrections where set_aside is null) as changed using ("row id");
