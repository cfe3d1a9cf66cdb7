-- Reads: after_reported_twice.  Makes: after_partial_reversals.
create or replace table after_partial_reversals as from after_reported_twice;

-- Any other reversal is taken from the prescription's latest fills, last in, first out.
update after_partial_reversals as reversal
set set_aside = case
    when exists (
        from (from after_partial_reversals where is_fill and set_aside is null) as fill
        where fill.patient_id = reversal.patient_id and fill.prescription = reversal.prescription
            and can_reverse(fill.fill_date, reversal.fill_date, fill.is_numbered)
            and (fill.refill_number != reversal.refill_number) is not true
            and fill.amount > 0 and reversal.amount > 0
    ) then 'A reversal of part of a fill'
    else 'A reversal that matches no fill'
end
where status = 'reversal' and set_aside is null;

-- What is left of a fill is the lowest that the running balance ever falls to after it, less the
-- balance before it.
update after_partial_reversals
set share = share * remaining / amount, set_aside = case when remaining = 0 then 'Reversed' end
from (
    with reversals as (from after_partial_reversals where set_aside = 'A reversal of part of a fill'),
    ledger as (
        select *, amount as change from (from after_partial_reversals where is_fill and set_aside is null) semi join reversals using (patient_id, prescription)
        where amount > 0
        union all
        select *, -amount as change from reversals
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
    )
    select row_id, change, greatest(0, change - balance + min(balance) over (
        partition by patient_id, prescription, account order by place desc
    )) as remaining
    from balances
) as netted
where after_partial_reversals.row_id = netted.row_id and netted.change > 0 and remaining < amount;
