-- A revision replaces the prescription's fill of the same day. Given a refill number, it replaces
-- that refill, and so can correct the date.
update suspects set set_aside = 'Replaced by a revision'
where row_id in (
    select original.row_id
    from standing as original
    join standing as revision using (patient_id, prescription)
    where revision.status = 'revision' and original.status != 'revision'
        and (original.refill_number != revision.refill_number) is not true
        and (
            original.fill_date = revision.fill_date
            or original.is_numbered and original.refill_number = revision.refill_number
                and coalesce(original.partial_fill, 0) = 0 and original.status != 'partial'
        )
);

-- Nothing says which of several revisions came last. One stands, and if they disagree, its dose
-- is unknown.
update suspects
set set_aside = case when place > 1 then 'Replaced by a revision' end,
    share = case when versions = 1 then 1 end
from (
    select
        row_id,
        row_number() over (one_fill order by amount, content) as place,
        count(distinct (product, quantity, ome)) over one_fill as versions
    from standing
    where status = 'revision'
    window one_fill as (partition by patient_id, prescription, fill_date, refill_number)
) as revisions
where suspects.row_id = revisions.row_id;
