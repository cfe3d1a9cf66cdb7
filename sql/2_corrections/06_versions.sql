-- Reads: entries.  Makes: same_part, versions.
-- A chain is all the rows about one dispensing. This step gives each fill its chain: an original
-- starts one, and a revision joins its original's. A chain is named after one of its rows.
create or replace macro same_part(one, other) as agree(nullif(one, 0), nullif(other, 0));

create or replace table versions as
with fills as (from entries where is_fill and in_chain),
-- A claim that is processed again is a revision of itself, whatever its status says. A fill of
-- another week, or the rest of a partial fill, is not the same claim even if it has the same id.
restated as (
    select later.row_id
    from (from fills where shared_claim is not null) as later
    join fills as earlier using (patient_id, shared_claim, prescription)
    where earlier.processed < later.processed
        and agree(earlier.refill_number, later.refill_number)
        and same_part(earlier.partial_fill, later.partial_fill)
        and abs(later.fill_date - earlier.fill_date)
            <= if(earlier.partial_fill > 0 or earlier.status = 'partial', 0, 7)
),
kinds as materialized (
    select
        *,
        status in ('revision', 'resubmission') or row_id in (from restated) as is_revision,
        -- With no prescription number, a claim id tells apart two fills of one product on a day.
        case when rx_number is null then shared_claim end as own_claim
    from fills
),
days as (  -- a blank refill or part number agrees with any on its day
    select
        patient_id, prescription, fill_date, own_claim,
        min(refill_number) as first_refill,
        min(partial_fill) as first_part
    from kinds
    where not is_revision
    group by all
),
originals as materialized (
    select kinds.*, min(row_id) over (
        partition by kinds.patient_id, kinds.prescription, kinds.fill_date, kinds.own_claim,
            coalesce(refill_number, first_refill), greatest(coalesce(partial_fill, first_part), 1)
    ) as chain
    from kinds
    join days on days.patient_id = kinds.patient_id and days.prescription = kinds.prescription
        and days.fill_date = kinds.fill_date and days.own_claim is not distinct from kinds.own_claim
    where not is_revision
),
attached as (
    select
        revision.row_id,
        original.chain,
        (revision.claim_id = original.claim_id and agree(revision.rx_number, original.rx_number))
            is true as same_claim,
        revision.prescription = original.prescription as same_prescription,
        revision.fill_date = original.fill_date as same_day
    from (from kinds where is_revision) as revision
    join originals as original using (patient_id)
    where same_claim or same_prescription
        and agree(revision.refill_number, original.refill_number)
        and same_part(revision.partial_fill, original.partial_fill)
        and (same_day or revision.fill_number = original.fill_number)
        -- Where revisions keep their claim's id, only a prescription number can overrule it.
        and not (revision.keeps_claim_id and original.claim_id is not null
            and revision.rx_number is null)
    qualify row_number() over (
        partition by revision.row_id
        order by same_claim desc, same_prescription desc, same_day desc,
            original.fill_date < revision.fill_date desc,
            abs(revision.fill_date - original.fill_date), original.content, original.row_id
    ) = 1
)
from originals
union all by name
select kinds.*, attached.chain from kinds join attached using (row_id)
union all by name
-- These revisions have no original in the data. Those that are about one fill share a chain.
select *, min(row_id) over (
    partition by
        patient_id,
        coalesce(shared_claim, case when keeps_claim_id and rx_number is null then claim_id end),
        if(shared_claim is null, prescription, rx_number),
        refill_number,
        greatest(partial_fill, 1),
        case when fill_number is null and shared_claim is null then fill_date end
) as chain
from kinds
anti join attached using (row_id)
where is_revision;
