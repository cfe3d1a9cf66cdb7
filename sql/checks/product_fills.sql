-- Reads: dosed_fills.  Makes: rows, which count each product's fills for the dose audit.
-- With a product table they are counted by month, to show whether it misses the later fills.
select
    "product id" as product_id,
    case when getvariable('by_month') then date_trunc('month', fill_date)::date end as month,
    count(*) as fills
from dosed_fills
group by all
order by all
