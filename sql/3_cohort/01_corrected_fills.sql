-- Reads: reported_fills, fill_corrections.  Makes: corrected_fills.
-- The fills that stand. "its share" is the part of the reported amount that was not reversed.
create or replace view corrected_fills as
select reported_fills.*, if(changed."row id" is null, 1, changed.share) as "its share"
from reported_fills
anti join (from fill_corrections where set_aside is not null) using ("row id")
left join (from fill_corrections where set_aside is null) as changed using ("row id");
