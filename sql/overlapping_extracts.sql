-- A row that is in several files counts as often as it does in the file that has it most.
update suspects set set_aside = 'Repeated in an overlapping extract'
where row_id in (
    with copies as (
        select *, row_number() over (
            partition by file, patient_id, prescription, fill_date, quantity, content
        ) as copy
        from suspects
    )
    select row_id from copies
    qualify row_number() over (
        partition by patient_id, prescription, fill_date, quantity, content, copy
    ) > 1
);
