-- Reads: entries, versions.  Makes: can_reverse, cancellations.
-- Finds the fill that each void or reversal is about, and so its chain. A shared claim id settles
-- it. Otherwise, a void's fill is on the same day or has its refill number, and a reversal's is the
-- prescription's latest fill up to its day. `fits` says that it is for the fill's whole amount.
create or replace macro can_reverse(fill_date, reversal_date, rx_number) as
    fill_date <= reversal_date and (rx_number is not null or reversal_date - fill_date <= 30);

create or replace table cancellations as
select
    undoing.row_id,
    undoing.status,
    undoing.processed,
    undoing.claim_id,
    undoing.amount,
    undoing.days_supply,
    undoing.prescriber,
    fill.chain,
    fill.amount as fill_amount,
    fill.product as fill_product,
    undoing.fill_date = fill.fill_date as same_day,
    undoing.product = fill.product as same_product,
    (undoing.claim_id = fill.claim_id and agree(undoing.rx_number, fill.rx_number)
        and (same_product or undoing.product = '' or undoing.rx_number = fill.rx_number)
    ) is true as same_claim,
    coalesce(abs(undoing.quantity) = fill.quantity, abs(undoing.ome) = fill.ome, false)
        and undoing.amount > 0 as same_amount,
    same_amount or coalesce(undoing.amount, 0) = 0
        -- A fill of unknown amount cannot be reversed in part.
        or fill.amount is null and (same_claim or same_day and fill.rx_number is not null) as fits
from (from entries where not is_fill) as undoing
join versions as fill using (patient_id)
where (undoing.processed < fill.processed) is not true
    and (same_claim or undoing.prescription = fill.prescription
        and agree(undoing.refill_number, fill.refill_number)
        and same_part(undoing.partial_fill, fill.partial_fill)
        and case undoing.status
            when 'void' then same_day
                or fill.fill_date < undoing.fill_date and fill.fill_number = undoing.fill_number
            else can_reverse(fill.fill_date, undoing.fill_date, fill.rx_number)
        end
        -- Where undoings keep their claim's id, only a numbered prescription's day can overrule it.
        and not (undoing.keeps_claim_id and fill.claim_id is not null
            and not (same_day and fill.rx_number is not null))
    )
qualify row_number() over (
    partition by undoing.row_id
    order by
        same_claim desc,
        -- A claim is often reversed within days, and billed again for another amount.
        same_amount and undoing.fill_date - fill.fill_date <= 14 desc,
        same_day desc,
        same_amount desc,
        agree(undoing.partial_fill, fill.partial_fill) desc,
        fill.fill_date desc,
        same_product desc,
        fill.content,
        fill.row_id
) = 1;
