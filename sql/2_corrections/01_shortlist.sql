-- Reads: source_fills, fill_claims.  Makes: shortlist.
-- The few fills that a correction could touch. `in_chain` marks those that share a prescription
-- with a correction, or a claim id with another row. The rest only look like another row.
-- Comparing hashes is several times faster than comparing rows, and a collision only adds a row
-- that the later steps leave alone.
set disabled_optimizers = 'common_subexpressions';  -- or plain_code would run on every row
create or replace table fill_hashes as
select
    "row id",
    hash(
        patient_id,
        fill_date,
        if('product' in getvariable('shared_columns'), product, null),
        coalesce(if('quantity' in getvariable('shared_columns'), quantity, null), ome)
    ) as content,
    hash(patient_id, coalesce(
        -- The same as the next line, and much quicker, for the usual prescription number.
        if(getvariable('has_own_missing_codes'), null, nullif(try_cast(rx_number as ubigint), 0)),
        try_cast(plain_code(rx_number) as ubigint),
        hash(coalesce(plain_code(rx_number), product))
    )) as prescription,
    status not in ('new', 'partial') or quantity < 0 or ome < 0 as corrects
from source_fills;
reset disabled_optimizers;

create or replace table shortlist as
with repeated as (
    select content from fill_hashes qualify content = lag(content) over (order by content)
),
claims as (
    select "row id", hash(patient_id, claim_code(claim_id)) as claim
    from fill_claims
    where claim_code(claim_id) is not null
)
select "row id", bool_or(in_chain) as in_chain
from (
    select "row id", false as in_chain from fill_hashes semi join repeated using (content)
    union all
    select "row id", true from fill_hashes
    where prescription in (select prescription from fill_hashes where corrects)
    union all
    select "row id", true from claims qualify count(*) over (partition by claim) > 1
)
group by "row id";

drop table fill_hashes;
