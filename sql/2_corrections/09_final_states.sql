-- Reads: versions, cancellations, chains, pairs.  Makes: final_states.
-- What becomes of each version. In a chain with no revision, every uncancelled original stands. In
-- any other chain, at most one version does. If the rows leave open which, its dose is unknown.
create or replace table final_states as
with paired as materialized (
    select
        row_id, pairs.* exclude (row_id), chains.* exclude (chain), status, is_revision, fill_date,
        amount, claim_id, content, (product, quantity, ome) as dose
    from pairs
    join versions using (row_id, chain)
    join chains using (chain)
),
-- A later void ends a fill that was reported twice, or that was revised since the amount it names.
overtaken as (
    select
        fill.row_id,
        if(bool_or(undoing.status = 'void'), 'Voided', 'Reversed') as reason,
        max(undoing.row_id) as by_row
    from (from paired where set_aside is null and is_ordered) as fill
    join cancellations as undoing using (chain)
    where undoing.processed > fill.moment
        and (not undoing.same_claim or undoing.claim_id = fill.claim_id)
        and case
            when undoing.status = 'void' and fill.is_revision then true
            when undoing.status = 'void' or not undoing.same_amount then
                (is_one_fill or undoing.same_claim) and undoing.fits
                and agree(nullif(undoing.amount, 0), fill.amount)
            else undoing.same_claim and undoing.amount = fill.amount
        end
    group by fill.row_id
),
remaining as materialized (
    select
        paired.* replace (coalesce(set_aside, overtaken.reason) as set_aside),
        by_row
    from paired left join overtaken using (row_id)
),
-- Does a revised fill stand? Each original starts a life of the fill and each cancellation ends
-- one, so it stands if more were started than ended. Where a feed cancels a fill before it revises
-- it, every version starts a life. A settling revision counts as one original.
lives as (
    select
        chain,
        max(moment) filter (is_revision) as last_revised,
        max(moment) filter (set_aside is null) as last_left,
        max(moment) filter (is_revision and (set_aside is not null or is_toss_up)) as last_at_risk,
        bool_or(settles)::int + count(*) filter (not settles) as billed,
        bool_or(settles)::int + count(*) filter (not settles and (
            not is_revision or status != 'revision' and getvariable('revises_in_place')
        )) as started,
        count(set_aside) filter (by_row is null) as ended,
        -- Every version but one was cancelled, the first among them.
        billed = ended + 1 and bool_or(set_aside is not null and (settles or not is_revision))
            as may_cancel_first,
        bool_or(is_revision and set_aside is not null) as revision_is_cancelled,
        case
            when last_left < last_revised or billed <= ended then false
            when last_left > max(last_cancel) or not revision_is_cancelled then true
            when started > ended then true
            when started = ended then may_cancel_first and not bool_or(was_in_place)
            else may_cancel_first or bool_or(is_revision and set_aside is null)
        end as stands,
        -- Another order of the same rows would give the other answer.
        last_left = last_revised and bool_or(status = 'revision') and started <= ended and if(
            getvariable('revises_in_place'),
            not revision_is_cancelled,
            bool_or(is_toss_up and is_revision) and bool_or(is_toss_up and not is_revision)
                or revision_is_cancelled and may_cancel_first
        ) as order_is_in_doubt
    from remaining
    where revisions > 0
    group by chain
),
revised as (
    select
        remaining.*,
        order_is_in_doubt,
        stands and set_aside is null and 1 = row_number() over (in_chain order by
            set_aside is null desc, moment desc, is_revision desc, fill_date desc, amount, content,
            row_id
        ) as is_final,
        -- The versions that could have been the last one differ. An original could have been, if it
        -- came after the revisions or if one of them may have been cancelled.
        not is_one_fill or 1 < count(distinct dose) filter (
            moment = last_left and (set_aside is null or is_toss_up)
            and (is_revision or last_left > last_revised
                or started > 1 and last_at_risk = last_left)
        ) over in_chain as is_unsure
    from remaining
    join lives using (chain)
    window in_chain as (partition by chain)
),
toss_ups as (  -- a cancellation with no amount could be of any of these originals
    select chain, slot, moment
    from remaining
    where revisions = 0 and is_toss_up
    group by all
    having count(distinct dose) > 1 and count(set_aside) > 0
)
select
    row_id, chain, by_row, order_is_in_doubt, is_final and is_unsure as is_unsure,
    case when not is_final then coalesce(set_aside, 'Replaced by a revision') end as set_aside
from revised
union all by name
select row_id, chain, by_row, set_aside,
    set_aside is null and toss_ups.chain is not null as is_unsure
from remaining
left join toss_ups using (chain, slot, moment)
where revisions = 0
union all by name
select row_id, versions.chain, set_aside  -- the versions that a later revision settled
from (from pairs where chain is null) join versions using (row_id);
