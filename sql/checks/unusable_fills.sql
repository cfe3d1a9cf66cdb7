-- Reads: source_fills, undispensed_fills, veterinary_fills, unlinked_ids.
-- Makes: rows, which count the fills that are set aside before any correction.
select reason, fills
from (
    select 1 as place, 'Ordered, administered or listed, not dispensed' as reason, count(*) as fills
    from undispensed_fills
    union all
    select 2, 'Veterinary', count(*) from veterinary_fills
    union all
    select 3, 'The patient has no surgery', count(*)
    from source_fills
    semi join unlinked_ids using (patient_id)
    anti join undispensed_fills using ("row id")
    anti join veterinary_fills using ("row id")
    where getvariable('has_unlinked_ids')  -- if there are none, this saves a pass over the fills
)
order by place
