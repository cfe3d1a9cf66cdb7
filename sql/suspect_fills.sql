-- The few fills that a correction could touch: those that repeat another, and those that share a
-- prescription with a void, a revision or a reversal. The later steps work on these alone.
create type reason as enum (
    'Repeated in an overlapping extract', 'Replaced by a revision', 'A void', 'Voided',
    'A void that matches no fill', 'A reversal', 'Reversed', 'A reversal of part of a fill',
    'A reversal that matches no fill', 'The same prescription, reported twice'
);

create table suspects as
with tidy as (
    select
        "row id" as row_id, patient_id, fill_date, product, status, quantity, ome, days_supply,
        refill_number, partial_fill, specialty, plain_code(rx_number) as rx_number,
        plain_code(prescriber) as prescriber, plain_code(pharmacy) as pharmacy
    from reported_fills
    join shortlist using ("row id")
    semi join surgeries_ids using (patient_id)
)
select
    *,
    row_id // getvariable('rows_per_file') as file,
    -- A prescription is known by its pharmacy and number. With no number, the product stands in.
    coalesce(concat(pharmacy, '|') || rx_number, product) as prescription,
    rx_number is not null as is_numbered,
    -- A refill's number says which fill is meant, whatever the date, unless it came in parts.
    case when rx_number is not null and coalesce(partial_fill, 0) = 0 and status != 'partial'
        then refill_number
    end as whole_refill,
    abs(coalesce(quantity, ome))::decimal(18, 6) as amount,
    -- Which of equal rows is kept goes by their content, never by their place in a file.
    (days_supply, ome, prescriber, specialty, pharmacy, status, product, refill_number, partial_fill)
        as content,
    null::reason as set_aside,
    1.0::double as share  -- of the fill that stands; null if that is unknown
from tidy;

create view standing as
from suspects where set_aside is null and status not in ('void', 'reversal');
