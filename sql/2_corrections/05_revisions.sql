-- Reads: after_overlapping_extracts.  Makes: after_revisions.
create or replace table after_revisions as from after_overlapping_extracts;

-- A revision replaces the prescription's fill of the same day. Given a refill number, it replaces
-- that refill, and so can correct the date.
update after_revisions set set_aside = 'Replaced by a revision'
where row_id in (
    select original.row_id
    from (from after_revisions where is_fill and set_aside is null) as original
    join (from after_revisions where is_fill and set_aside is null) as revision using (patient_id, prescription)
    where revision.status = 'revision' and original.status != 'revision'
        and (original.refill_number != revision.refill_number) is not true
        and (
            original.fill_date = revision.fill_date
            or original.whole_refill = revision.refill_number
        )
);

-- Nothing says which of several revisions came last. The latest dated stands, and if they disagree,
-- its dose is unknown.
update after_revisions
set set_aside = case when place > 1 then 'Replaced by a revision' end,
    share = case when versions = 1 then 1 end
from (
    select
        row_id,
        row_number() over (one_fill order by fill_date desc, amount, content, row_id) as place,
        count(distinct (product, quantity, ome)) over one_fill as versions
    from (from after_revisions where is_fill and set_aside is null)
    where status = 'revision'
    window one_fill as (
        partition by patient_id, prescription, refill_number,
            case when whole_refill is null then fill_date end
    )
) as revisions
where after_revisions.row_id = revisions.row_id;
