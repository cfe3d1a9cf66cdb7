-- Reads: suspects.  Makes: after_overlapping_extracts.
create or replace table after_overlapping_extracts as from suspects;

-- A row that is in several files counts as often as it does in the file that has it most. Rows are
-- compared on the columns that every file has, and the fuller copy is kept.
update after_overlapping_extracts set set_aside = 'Repeated in an overlapping extract'
where row_id in (
    with keyed as (
        select *, row(*columns(lambda name: name in getvariable('shared_columns'))) as compared
        from suspects
        where getvariable('has_several_files')
    ),
    copies as (
        select *, row_number() over (partition by file, compared order by rx_number, content, row_id) as copy
        from keyed
    )
    select row_id from copies
    qualify row_number() over (partition by compared, copy order by rx_number, content, row_id) > 1
);
