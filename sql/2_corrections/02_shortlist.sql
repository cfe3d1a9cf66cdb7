-- Reads: alike_fills, fill_claims.  Makes: shortlist.
-- The few fills that a correction could touch. `in_chain` marks those that share a prescription
-- with a correction, or a claim id with another row. The rest only look like another row.
create or replace table shortlist as
with claims as (
    select "row id", hash(patient_id, claim_code(claim_id)) as claim
    from fill_claims
    where claim_code(claim_id) is not null
)
select "row id", bool_or(in_chain) as in_chain
from (
    select "row id", in_chain from alike_fills
    union all
    select "row id", true from claims qualify count(*) over (partition by claim) > 1
)
group by "row id";
