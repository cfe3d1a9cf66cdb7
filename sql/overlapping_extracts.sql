-- A row that is in several files counts as often as it does in the file that has it most. Rows are
-- compared on the columns that every file has, and the fuller copy is kept.
update suspects set set_aside = 'Repeated in an overlapping extract'
where row_id in (
    with copies as (
        select *, row_number() over (
            partition by file, {compared} order by rx_number, content
        ) as copy
        from suspects
    )
    select row_id from copies
    qualify row_number() over (partition by {compared}, copy order by rx_number, content) > 1
);
