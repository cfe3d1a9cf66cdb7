-- Reads: suspects, repeats.  Makes: agree, negatives, claim_ids, entries.
-- Settles what each remaining row is: a fill, or an undoing (a void or a reversal) of one.
create or replace macro agree(one, other) as (one != other) is not true;  -- a blank agrees with any

-- A negative amount is a reversal, unless it is a code for "missing", such as -99 or -999. Even
-- that is a reversal if the prescription has a fill of exactly that amount. Shorter codes, such as
-- -1, could as well be part of a fill, so they are only warned of.
create or replace table negatives as
with negative as (
    select *, if(quantity < 0, quantity, ome) as number
    from suspects anti join repeats using (row_id)
    where quantity < 0 or ome < 0
),
unmirrored as (
    select row_id, number, greatest(quantity, ome) > 0 as has_amount
    from negative
    where regexp_full_match(
            number::decimal(18, 6)::varchar, '-(1|[789]|9+[789]|77+|88+)\.(0+|9+0*)'
        )
        and not exists (
            from suspects as fill
            where fill.patient_id = negative.patient_id and fill.fill_date <= negative.fill_date
                and (fill.prescription = negative.prescription or fill.claim_id = negative.claim_id)
                and if(negative.quantity < 0, fill.quantity, fill.ome) = -negative.number
        )
)
select row_id, number <= -99 or has_amount as is_missing_code from unmirrored;

create or replace table claim_ids as
with counted as (
    select
        patient_id,
        claim_id,
        count(*) filter (is_undoing) as undoings,
        count(*) filter (not is_undoing) as fills,
        count(*) filter (not is_undoing and status in ('revision', 'resubmission')) as revisions
    from (
        select *, status in ('void', 'reversal') or (quantity < 0 or ome < 0) is true as is_undoing
        from suspects anti join repeats using (row_id)
        where claim_id is not null
    )
    group by all
)
-- Some feeds give a correction the id of the claim that it corrects, and others give every row an
-- id of its own. Most of the corrections show which kind this is.
select
    patient_id,
    claim_id,
    fills > 0 and fills + undoings > 1 as is_shared,
    avg((fills > 0)::int) filter (undoings > 0) over () >= 0.5 as undoings_keep_id,
    avg((fills > 1)::int) filter (revisions > 0) over () >= 0.5 as revisions_keep_id
from counted;

create or replace view entries as
with understood as (
    select suspects.* replace (
        case when quantity >= 0 or is_missing_code is not true then quantity end as quantity,
        case when ome >= 0 or is_missing_code is not true then ome end as ome,
        -- Also if it is marked as void, because a negative row often bears its own, later date.
        if((quantity < 0 or ome < 0) and is_missing_code is not true, 'reversal', status) as status
    )
    from suspects
    anti join repeats using (row_id)
    left join negatives using (row_id)
)
select
    understood.*,
    status not in ('void', 'reversal') as is_fill,
    abs(coalesce(quantity, ome))::decimal(18, 6) as amount,
    -- A refill's number says which fill is meant, whatever the date. For a fill that came in parts,
    -- that takes the part's number too.
    case
        when rx_number is null or refill_number is null then null
        when coalesce(partial_fill, 0) = 0 and status != 'partial' then [refill_number, 0]
        when getvariable('parts_are_numbered') and partial_fill > 0
            then [refill_number, partial_fill]
    end as fill_number,
    case when is_shared then claim_id end as shared_claim,
    if(is_fill, revisions_keep_id, undoings_keep_id) is true as keeps_claim_id
from understood
left join claim_ids using (patient_id, claim_id);
