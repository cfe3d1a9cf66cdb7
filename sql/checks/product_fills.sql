-- Reads: dosed_fills, product_rows, source_fills, fill_corrections.
-- Makes: rows, which count each product's fills for the dose audit.
-- With a product table they are counted by month, to show whether it misses the later fills.
with counted as (
    select
        "product id",
        case when getvariable('by_month') then date_trunc('month', fill_date)::date end as month,
        count(*) as fills
    from dosed_fills
    where not getvariable('by_subtraction')
    group by all
),
-- The same counts, four times faster: the rows that were read, less the few that were set aside.
subtracted as (
    select "product id", null as month, rows as fills from product_rows
    union all
    select "product id", null, -1
    from source_fills
    semi join (from fill_corrections where set_aside is not null) using ("row id")
)
select "product id" as product_id, month, sum(fills)::bigint as fills
from (from counted union all from subtracted where getvariable('by_subtraction'))
group by all
order by all
