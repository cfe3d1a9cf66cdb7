-- The few fills that a correction could touch: those that repeat another, and those that share a
-- prescription with a void, a revision or a reversal. The later steps work on these alone.
-- `shortlist` has the repeats, and every row of a patient with a correction.
create table suspects as
with numbered as materialized (
    select
        "row id" as row_id, shortlist.is_repeat, plain_code(rx_number) as rx_number,
        patient_id, fill_date, product, status, quantity, ome, days_supply, refill_number,
        partial_fill, prescriber, pharmacy, specialty
    from reported_fills
    join shortlist using ("row id")
),
corrected as (
    select patient_id, coalesce(rx_number, product) as reference
    from numbered
    where status in ('void', 'revision', 'reversal')
),
touched as materialized (
    from numbered where is_repeat
    union all
    from numbered semi join corrected
        on corrected.patient_id = numbered.patient_id and reference = coalesce(rx_number, product)
    where not is_repeat
),
tidy as (
    select * replace (plain_code(prescriber) as prescriber, plain_code(pharmacy) as pharmacy)
    from touched semi join surgeries_ids using (patient_id)
)
select
    * exclude (is_repeat),
    row_id // getvariable('rows_per_file') as file,
    -- A prescription is known by its pharmacy and number. With no number, the product stands in.
    coalesce(concat(pharmacy, '|') || rx_number, product) as prescription,
    rx_number is not null as is_numbered,
    abs(coalesce(quantity, ome))::decimal(18, 6) as amount,
    -- Which of equal rows is kept goes by their content, never by their place in a file.
    (days_supply, ome, prescriber, specialty, pharmacy, status, product, refill_number, partial_fill)
        as content,
    null::varchar as set_aside,
    1.0::double as share  -- of the fill that stands; null if that is unknown
from tidy;

create view standing as
from suspects where set_aside is null and status not in ('void', 'reversal');
