-- Reads: after_cancellations.  Makes: after_reported_twice.
create or replace table after_reported_twice as from after_cancellations;

-- The same numbered prescription, day, product and amount count once. Without a number, equal
-- rows could be two prescriptions, and both stand. A blank refill or part agrees with any.
update after_reported_twice set set_aside = 'The same prescription, reported twice'
where row_id in (
    with filled_in as (
        select * replace (
            coalesce(refill_number, min(refill_number) over alike) as refill_number,
            coalesce(partial_fill, min(partial_fill) over alike) as partial_fill
        )
        from (from after_reported_twice where is_fill and set_aside is null)
        where is_numbered
        window alike as (partition by patient_id, prescription, fill_date, product, amount)
    )
    select row_id from filled_in
    qualify row_number() over (
        partition by patient_id, prescription, fill_date, refill_number, partial_fill, product, amount
        order by content, row_id
    ) > 1
);
