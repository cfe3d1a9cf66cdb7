-- Reads: suspects.  Makes: overlaps_found, repeats.
-- Rows that are no part of any prescription's history: copies of another row, and rejected claims.

-- A row that is in several files counts as often as it does in the file that has it most. Rows are
-- compared on the columns that every file has, and the fullest copy is kept.
create or replace table overlaps_found as
with keyed as (
    select
        *,
        getvariable('extract_of_part')[row_id // getvariable('rows_per_part') + 1] as file,
        row(*columns(lambda name: name in getvariable('shared_columns') and name != 'ome'))
            as compared
    from suspects
    where getvariable('has_several_files')
),
dosed as (  -- a blank dose agrees with any
    select *, case
        when 'ome' in getvariable('shared_columns')
        then coalesce(ome, min(ome) over (partition by compared))
    end as dose
    from keyed
),
copies as (
    select
        *,
        (ome is null, quantity is null, product = '', rx_number, content, row_id) as fullest_first,
        row_number() over (partition by file, compared, dose order by fullest_first) as copy
    from dosed
)
select row_id, in_chain, processed, list_sort([file, first(file) over same]) as files
from copies
window same as (partition by compared, dose, copy order by fullest_first)
qualify row_number() over same > 1;

create or replace table repeats as
with fresh as (from suspects anti join overlaps_found using (row_id)),
-- A claim that is paid, reversed and paid again may keep its id, so its equal rows are not copies.
plain_claims as (
    from fresh
    where claim_id is not null and status != 'rejected'
    qualify count(distinct status in ('void', 'reversal') or (quantity < 0 or ome < 0) is true)
        over (partition by patient_id, claim_id) = 1
)
select row_id, 'Repeated in an overlapping extract' as set_aside from overlaps_found
union all
select row_id, 'A rejected claim' from fresh where status = 'rejected'
union all
select row_id, 'The same claim, reported twice' from plain_claims
qualify row_number() over (
    partition by patient_id, claim_id, status, fill_date, prescription, product, quantity, ome,
        refill_number, partial_fill
    order by processed desc, content, row_id
) > 1;
