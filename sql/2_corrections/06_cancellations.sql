-- Reads: after_revisions.  Makes: after_cancellations, can_reverse, targets, pairs.
create or replace table after_cancellations as from after_revisions;

-- A void or a reversal cancels one whole fill of its prescription, of the same amount. A void's
-- fill is on the same day, or has its refill number. A reversal's is the latest, up to its day.
create or replace macro can_reverse(fill_date, reversal_date, is_numbered) as
    fill_date <= reversal_date and (is_numbered or reversal_date - fill_date <= 30);

create or replace table targets as
select
    undoing.row_id, undoing.status, patient_id, prescription,
    fill.fill_date, fill.amount, fill.fill_date = undoing.fill_date as is_same_day
from after_cancellations as undoing
join (from after_cancellations where is_fill and set_aside is null) as fill using (patient_id, prescription)
where undoing.set_aside is null and undoing.status in ('void', 'reversal')
    and (fill.refill_number != undoing.refill_number) is not true
    and case undoing.status
        when 'void' then fill.fill_date = undoing.fill_date
            or fill.fill_date < undoing.fill_date and fill.whole_refill = undoing.whole_refill
        else can_reverse(fill.fill_date, undoing.fill_date, fill.is_numbered)
    end
qualify row_number() over (
    partition by undoing.row_id
    order by
        -- A claim is often reversed within days, and billed again for another amount.
        (fill.amount = undoing.amount and undoing.fill_date - fill.fill_date <= 14) is true desc,
        fill.fill_date = undoing.fill_date desc,
        fill.amount is not distinct from undoing.amount desc,
        fill.fill_date desc,
        fill.amount desc
) = 1
    and (
        fill.amount is not distinct from undoing.amount
        or coalesce(undoing.amount, 0) = 0
        or undoing.status = 'void' and fill.status = 'revision'
    );

-- One to one: a fill that was reversed and billed again still stands once.
create or replace table pairs as
with undoings as (
    select *, row_number() over (
        partition by patient_id, prescription, fill_date, amount order by is_same_day desc, status desc, row_id
    ) as place
    from targets
),
fills as (
    select *, row_number() over (
        partition by patient_id, prescription, fill_date, amount order by content, row_id
    ) as place
    from (from after_cancellations where is_fill and set_aside is null) semi join targets using (patient_id, prescription, fill_date)
)
select undoings.row_id as undoing, fills.row_id as fill, undoings.status, is_same_day
from undoings
left join fills
    on fills.patient_id = undoings.patient_id and fills.prescription = undoings.prescription
    and fills.fill_date = undoings.fill_date and fills.place = undoings.place
    and fills.amount is not distinct from undoings.amount;

update after_cancellations set set_aside = if(pairs.status = 'void', 'Voided', 'Reversed')
from pairs where row_id = pairs.fill;

update after_cancellations
set set_aside = if(
    row_id in (select undoing from pairs where fill is not null), 'A void', 'A void that matches no fill'
)
where status = 'void' and set_aside is null;

-- A second reversal on a fill's own day repeats the first, and must not reach an earlier fill.
update after_cancellations
set set_aside = if(pairs.fill is null, 'A reversal that matches no fill', 'A reversal')
from pairs
where row_id = pairs.undoing and set_aside is null and (pairs.fill is not null or is_same_day);
