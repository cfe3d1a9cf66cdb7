-- Reads: reported_fills, shortlist, surgical_patients, undispensed_fills, veterinary_fills.
-- Makes: suspects.
-- The shortlisted fills of surgical patients. Each later step copies the table before it, and
-- gives the rows that it sets aside their reason.
create or replace table suspects as
with tidy as (
    select
        "row id" as row_id, patient_id, fill_date, product, status, quantity, ome, days_supply,
        refill_number, partial_fill, specialty, plain_code(rx_number) as rx_number,
        plain_code(prescriber) as prescriber, plain_code(pharmacy) as pharmacy
    from reported_fills
    join shortlist using ("row id")
    semi join surgical_patients using (patient_id)
    anti join undispensed_fills using ("row id")
    anti join veterinary_fills using ("row id")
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
    status not in ('void', 'reversal') as is_fill,
    null::varchar as set_aside,
    1.0::double as share  -- of the fill that stands; null if that is unknown
from tidy;
