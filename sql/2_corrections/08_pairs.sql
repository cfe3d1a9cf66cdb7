-- Reads: versions, cancellations.  Makes: chains, pairs.
-- Within a chain, pairs each cancellation with one version of the fill. `moment` orders the rows.
-- It is the same for all rows of a chain whose order is not known.
create or replace table chains as
with filled as (
    select
        chain,
        count(*) filter (not is_revision) as originals,
        count(*) filter (is_revision) as revisions,
        count(*) filter (processed is null and not is_revision) as undated_originals,
        count(*) filter (processed is null and is_revision) as undated_revisions,
        -- Without a number or a claim id, two originals may be two prescriptions.
        originals <= 1 or bool_and(
            own_claim is not null
            or rx_number is not null
                and (getvariable('parts_are_numbered') or agree(partial_fill, 0))
        ) as is_one_fill
    from versions
    group by chain
),
cancelled as (
    select
        chain,
        count(*) filter (processed is null) as undated,
        bool_and(same_amount) as by_amount,
        bool_and(same_product) as by_product,
        bool_and(same_claim) as by_claim
    from cancellations
    where fits
    group by chain
)
select
    chain, originals, revisions, is_one_fill, by_amount, by_product, by_claim,
    -- A chain's only original needs no date, as it came first.
    undated_revisions + coalesce(undated, 0) = 0 and (undated_originals = 0 or originals = 1)
        and (is_one_fill or revisions = 0) as is_ordered
from filled
left join cancelled using (chain);

create or replace table pairs as
with timed as materialized (
    select
        row_id, chain, status, is_fill, is_revision, same_day, content, days_supply, prescriber,
        coalesce(if(is_ordered, processed, null), '-infinity') as moment,
        -- Versions that the chain's cancellations cannot tell apart share a slot.
        hash(
            if(by_amount, amount, null), if(by_product, product, null), if(by_claim, claim_id, null)
        ) as slot,
        -- The fill may have been revised and then cancelled, or cancelled and then revised. Where
        -- the rows fit both, the feed's habit decides. A cancellation with no amount came last.
        status = 'revision' and (getvariable('revises_in_place') or not by_amount) is true
            as was_in_place
    from (
        select row_id, chain, status, true as is_fill, is_revision, processed, amount, product,
            claim_id, days_supply, prescriber, content
        from versions
        union all by name
        select row_id, chain, status, false as is_fill, false as is_revision, processed, same_day,
            fill_amount as amount, fill_product as product, claim_id, days_supply, prescriber
        from cancellations
        where fits
    )
    join chains using (chain)
),
-- A revision that is processed with no cancellation beside it settles all that came before.
settled as (
    select chain, max(moment) as settled_at
    from (
        select chain, moment from timed
        group by all having bool_or(is_revision) and bool_and(is_fill)
    )
    group by chain
),
placed as materialized (
    select
        *,
        (moment < settled_at or moment = settled_at and not is_revision) is true as is_settled,
        (moment = settled_at) is true as settles
    from timed left join settled using (chain)
),
-- A cancellation counts if its slot has a version left to cancel: a second copy cancels nothing.
balances as (
    select row_id, chain, slot, status, moment, is_fill, days_supply, prescriber,
        row_number() over in_time as place,
        sum(if(is_fill, 1, -1)) over (in_time rows unbounded preceding) as balance
    from placed
    where not is_settled
    window in_time as (
        partition by chain, slot order by moment, is_fill desc, same_day desc, status desc, row_id
    )
),
counting as materialized (
    from balances
    where not is_fill
    qualify balance >= least(0, min(balance) over (
        partition by chain, slot order by place rows between unbounded preceding and 1 preceding
    ))
),
slots as (
    select
        chain, slot,
        count(*) as cancels,
        count(*) filter (status = 'void') as voids,
        max(moment) as last_cancel,
        list((days_supply, prescriber)) as details
    from counting
    group by all
),
ranked as (
    select placed.*, cancels, voids, last_cancel,
        count(*) filter (moment <= last_cancel) over in_slot as cancellable,
        row_number() over (in_slot order by
            moment <= last_cancel desc,
            (days_supply, prescriber) in details desc,
            was_in_place desc, moment, is_revision, content, row_id
        ) as place
    from placed
    left join slots using (chain, slot)
    where is_fill and not is_settled
    window in_slot as (partition by chain, slot)
)
select
    row_id, chain, slot, moment, last_cancel, settles, was_in_place,
    case when place <= voids then 'Voided' when place <= cancels then 'Reversed' end as set_aside,
    -- Nothing shows for certain whether this version or another of its slot was the one cancelled.
    (cancels < cancellable and place <= cancellable) is true as is_toss_up
from ranked
union all by name
select row_id, 'Replaced by a revision' as set_aside from placed where is_fill and is_settled
union all by name
select row_id, if(status = 'void', 'A void', 'A reversal') as set_aside
from placed
where not is_fill and (is_settled or row_id in (select row_id from counting));
