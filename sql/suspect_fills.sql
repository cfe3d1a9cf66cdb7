-- The few fills that a correction could touch: those that repeat another, and those that share a
-- prescription with a void, a revision or a reversal. The later steps work on these alone.
create table corrected_prescriptions as
select distinct patient_id, prescription(pharmacy, rx_number, product) as prescription
from reported_fills
where getvariable('has_corrections') and status in ('void', 'revision', 'reversal');

create table suspects as
with nearby as materialized (
    select
        "row id" as row_id,
        "row id" // getvariable('rows_per_file') as file,
        patient_id, fill_date, product, status, quantity, ome, days_supply, refill_number,
        partial_fill, prescriber, pharmacy, rx_number, specialty,
        likeness(patient_id, fill_date, product, quantity, ome) in (from repeats) as is_repeat
    from reported_fills
    where is_repeat or hash(patient_id) in (select hash(patient_id) from corrected_prescriptions)
)
select
    * exclude (is_repeat),
    prescription(pharmacy, rx_number, product) as prescription,
    rx_number is not null as is_numbered,
    abs(coalesce(quantity, ome))::decimal(18, 6) as amount,
    -- Which of equal rows is kept goes by their content, never by their place in a file.
    (days_supply, ome, prescriber, specialty, pharmacy, status, product, refill_number, partial_fill)
        as content,
    null::varchar as set_aside,
    1.0::double as share  -- of the fill that stands; null if that is unknown
from nearby
where patient_id in (select id from surgeries_ids)
    and (
        is_repeat
        or exists (
            from corrected_prescriptions as corrected
            where corrected.patient_id = nearby.patient_id
                and corrected.prescription = prescription(pharmacy, rx_number, product)
        )
    );

create view standing as
from suspects where set_aside is null and status not in ('void', 'reversal');
