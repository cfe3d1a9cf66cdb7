-- Reads: suspects, overlaps_found, negatives, versions, cancellations, chains, final_states,
-- standing, leftovers, outcomes.
-- Makes: rows, one for each count or warning about the corrections, with the first row concerned.
with lone_voids as (from leftovers where set_aside = 'A void that matches no fill'),
found as (
    select 'partly_reversed' as code, row_id from outcomes where set_aside is null and share < 1
    union all
    select 'conflicting_revisions', row_id from outcomes where share is null
    union all
    select 'equal_fills_summed', row_id from standing
    where rx_number is null
    qualify row_number() over (
        partition by patient_id, fill_date, product, quantity, ome order by row_id
    ) > 1
    union all
    select if(is_missing_code, 'negative_codes', 'doubtful_negatives'), row_id from negatives
    union all
    select 'doubtful_order', min(row_id) from final_states where order_is_in_doubt group by chain
    union all
    -- A status such as "reversed" can mark a row in place, or stand for a later reversal.
    select 'doubtful_voids', row_id from lone_voids as void
    where rx_number is not null and exists (
        from standing as fill
        where fill.patient_id = void.patient_id and fill.prescription = void.prescription
            and agree(fill.amount, nullif(void.amount, 0)) and fill.fill_date < void.fill_date
            and agree(fill.refill_number, void.refill_number)
    )
    union all
    select 'unfitting_voids', row_id from lone_voids
    semi join (from cancellations where not fits) using (row_id)
    union all
    -- It may correct that fill's date, but nothing says so.
    select 'doubtful_revisions', row_id from standing as revision
    semi join (from chains where originals = 0) using (chain)
    where rx_number is not null and exists (
        from standing as fill
        where fill.patient_id = revision.patient_id and fill.prescription = revision.prescription
            and fill.status = 'new' and abs(fill.fill_date - revision.fill_date) between 1 and 7
            and agree(fill.refill_number, revision.refill_number)
            and same_part(fill.partial_fill, revision.partial_fill)
    )
    union all
    select 'doubtful_claim_ids', row_id from versions
    anti join cancellations using (chain)
    where status = 'new' and shared_claim is not null and coalesce(partial_fill, 0) = 0
    qualify fill_date > min(fill_date) over (partition by patient_id, shared_claim, prescription)
    union all
    -- Two files with nothing else in common may not overlap: the fill may have been billed again.
    select 'doubtful_overlaps', row_id from overlaps_found
    where in_chain and processed is null
        and files not in (select files from overlaps_found where not in_chain)
    union all
    -- A void repeats the fill that it cancels and a revision changes it, so these two counts show
    -- whether the codes for void and revision were read the wrong way round.
    select 'against_codes', row_id from cancellations where status = 'void' and not fits and same_day
    union all
    select 'against_codes', row_id from suspects where status = 'revision' and quantity < 0
        and row_id not in (select row_id from negatives)
    union all
    select 'for_codes', row_id from versions as revision
    semi join (from chains where originals > 0) using (chain)
    where status = 'revision' and amount > 0
        and (chain, amount) not in (
            select (chain, amount) from versions where status != 'revision'
        )
        and (chain, amount) not in (select (chain, amount) from cancellations)
)
select code, count(*), min(row_id) from found group by code order by code
