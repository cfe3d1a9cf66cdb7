-- Reads: entries, final_states.  Makes: reported_twice, standing.
-- The same prescription, day, product and amount count once, if a prescription number or a claim id
-- shows them to be the same. Otherwise equal rows could be two prescriptions, and both stand.
create or replace table reported_twice as
with identified as (
    select *, if(rx_number is null, claim_id, prescription) as identity
    from entries
    anti join (from final_states where set_aside is not null) using (row_id)
    where is_fill and identity is not null
),
filled_in as (  -- a blank refill or part number agrees with any
    select * replace (
        coalesce(refill_number, min(refill_number) over alike) as refill_number,
        coalesce(partial_fill, min(partial_fill) over alike) as partial_fill
    )
    from identified
    window alike as (partition by patient_id, identity, fill_date, product, amount)
    qualify count(*) over alike > 1
)
select row_id from filled_in
qualify row_number() over (
    partition by patient_id, identity, fill_date, refill_number, partial_fill, product, amount
    order by ome is null, content, row_id
) > 1;

create or replace view standing as
select entries.*, chain, is_unsure is true as is_unsure
from entries
left join final_states using (row_id)
anti join reported_twice using (row_id)
where is_fill and set_aside is null;
