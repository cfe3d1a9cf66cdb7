-- The same numbered prescription, day, product and amount count once. Without a number, equal
-- rows could be two prescriptions, and both stand.
update suspects set set_aside = 'The same prescription, reported twice'
where row_id in (
    select row_id from standing
    where is_numbered
    qualify row_number() over (
        partition by patient_id, prescription, fill_date, refill_number, partial_fill, product, amount
        order by content
    ) > 1
);
