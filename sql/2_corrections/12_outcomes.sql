-- Reads: repeats, cancellations, pairs, final_states, reported_twice, leftovers, reductions.
-- Makes: outcomes.
-- Gathers what the steps before decided about the shortlisted rows.
create or replace table outcomes as
with reasons as (
    select row_id, set_aside from repeats
    union all
    select row_id, set_aside from pairs semi join cancellations using (row_id)
    union all
    select row_id, set_aside from final_states where set_aside is not null
    union all
    select row_id, 'The same prescription, reported twice' from reported_twice
    union all
    select row_id, set_aside from leftovers
    union all
    select row_id, 'Reversed' from reductions where share = 0
),
unsure as (
    select row_id from final_states where is_unsure
    union
    select unsettles from leftovers
    where unsettles is not null and set_aside = 'A reversal of part of a fill'
)
select row_id, set_aside, 0::double as share from reasons
union all
select row_id, null, null from unsure anti join reasons using (row_id)
union all
select row_id, null, share from reductions anti join unsure using (row_id) where share > 0;
