-- Reads: fill_dates, surgeries.  Makes: coverage.
-- The days that the fills cover, and the last day of data. One mistyped year must not lengthen
-- everyone's follow-up, so the latest fill is found without strays: the last 1% of fills (or the
-- last one), where they follow an unusually long silence.
create or replace table coverage as
with days as (
    select fill_date, sum(rows) as rows,
        fill_date - lag(fill_date) over (order by fill_date) as silence
    from fill_dates
    where fill_date is not null
    group by fill_date
),
judged as (
    select
        *,
        sum(rows) over (order by fill_date desc) <= greatest(1, 0.01 * sum(rows) over ())
            and silence > 7
            and silence > 3 * max(silence) over (
                order by fill_date rows between 30 preceding and 1 preceding
            ) as starts_strays
    from days
),
marked as (
    select *, bool_or(starts_strays) over (order by fill_date) is true as is_stray from judged
)
select
    min(fill_date) as first_fill,
    max(fill_date) filter (not is_stray) as latest_fill,
    coalesce(sum(rows) filter (is_stray), 0)::bigint as stray_fills,
    coalesce(
        getvariable('given_data_end')::date,
        -- OMOP's observation periods say for themselves how far the fills reach.
        (select max(followup_end) from surgeries where getvariable('ends_with_followup')),
        latest_fill - getvariable('reporting_lag_days')
    ) as data_end
from marked;

set variable data_end = (select data_end from coverage);
