-- Reads: entries, cancellations, versions, chains, pairs, final_states, standing.
-- Makes: leftovers, reductions.
-- The voids and reversals that cancelled no whole fill. Such a reversal is taken from the
-- prescription's latest fills, last in, first out.
create or replace table leftovers as
with unpaired as (
    from entries
    anti join pairs using (row_id)
    where not is_fill
),
aimed as (
    select
        unpaired.* replace (
            coalesce(fill.prescription, unpaired.prescription) as prescription,
            coalesce(fill.fill_date, unpaired.fill_date) as fill_date
        ),
        -- It names a fill that no longer stands, so it must not reach another.
        (
            (same_day or same_claim) and (fits or fill.row_id is null)
            or unpaired.processed < fill.processed
        ) is true as is_spent,
        -- It may be of the original or of the revision.
        case
            when fill.is_revision and originals > 0
                and (unpaired.processed > fill.processed) is not true
            then fill.row_id
        end as unsettles
    from unpaired
    left join cancellations using (row_id)
    left join chains using (chain)
    left join (from versions semi join standing using (row_id)) as fill using (chain)
    qualify row_number() over (partition by unpaired.row_id order by fill.content, fill.row_id) = 1
)
select
    *,
    case
        when row_id in (select by_row from final_states where by_row is not null)
            then if(status = 'void', 'A void', 'A reversal')
        when status = 'void' then 'A void that matches no fill'
        when not is_spent and amount > 0 and exists (
            from standing as fill
            where fill.patient_id = aimed.patient_id and fill.prescription = aimed.prescription
                and can_reverse(fill.fill_date, aimed.fill_date, fill.rx_number)
                and agree(fill.refill_number, aimed.refill_number)
                and fill.amount > 0
                and (aimed.processed < fill.processed) is not true
                and (not aimed.keeps_claim_id or agree(fill.claim_id, aimed.claim_id)
                    or fill.fill_date = aimed.fill_date and fill.rx_number is not null)
        ) then 'A reversal of part of a fill'
        else 'A reversal that matches no fill'
    end as set_aside
from aimed;

-- What is left of a fill is the lowest that the running balance ever falls to after it, less the
-- balance before it.
create or replace table reductions as
with reversals as (from leftovers where set_aside = 'A reversal of part of a fill'),
ledger as (
    select row_id, patient_id, prescription, fill_date, refill_number, content, amount as change
    from standing semi join reversals using (patient_id, prescription)
    where amount > 0
    union all
    select row_id, patient_id, prescription, fill_date, refill_number, content, -amount
    from reversals
    where unsettles is null
),
accounts as (  -- each refill has its own, if every row says which it is
    select *, case
        when bool_and(refill_number is not null) over (partition by patient_id, prescription)
        then refill_number
    end as account
    from ledger
),
balances as (
    select row_id, patient_id, prescription, account, change,
        row_number() over in_time as place,
        sum(change) over (in_time rows unbounded preceding) as balance
    from accounts
    window in_time as (
        partition by patient_id, prescription, account
        order by fill_date, change desc, content, row_id
    )
),
netted as (
    select row_id, change, greatest(0, change - balance + min(balance) over (
        partition by patient_id, prescription, account order by place desc
    )) as remaining
    from balances
)
select row_id, remaining::double / change as share
from netted
where remaining < change and change > 0;
