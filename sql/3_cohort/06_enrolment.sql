-- Reads: enrolment_rows, chosen, tied.  Makes: continuous_spans, enrolled.
-- A patient's fills are seen only while they are enrolled. Their spans come from
-- [sources.enrolment], or from several rows of followup_start and followup_end. Spans are joined
-- if they overlap or touch, or if at most enrolment_gap_days lie between them.
create or replace table continuous_spans as
with given as (
    select patient_id, 'enrolment' as source, start_date, end_date
    from enrolment_rows
    semi join chosen using (patient_id)
    where start_date is not null
    union all
    select
        patient_id,
        'surgeries',
        -- Where two rows give the same span, one may leave a date blank.
        coalesce(followup_start, min(followup_start) over (partition by patient_id, followup_end)),
        coalesce(followup_end, max(followup_end) over (partition by patient_id, followup_start))
    from tied
    where coalesce(followup_start, followup_end) is not null
),
bounded as (  -- a span with no end is still open
    select patient_id, source,
        coalesce(start_date, date '0001-01-01') as first_date,
        coalesce(end_date, date '9999-12-31') as last_date
    from given
    where first_date <= last_date or source = 'surgeries'
),
marked as (
    select *, first_date - 1 - max(last_date) over (
        partition by patient_id, source order by first_date, last_date
        rows between unbounded preceding and 1 preceding
    ) > getvariable('enrolment_gap_days') as follows_break
    from bounded
),
numbered as (
    select *, count(*) filter (follows_break) over (
        partition by patient_id, source order by first_date
    ) as span
    from marked
)
select
    patient_id,
    source,
    nullif(min(first_date), date '0001-01-01') as start_date,
    nullif(max(last_date), date '9999-12-31') as end_date,
    -- One unbroken span in the surgeries is treated like one row's followup_start and followup_end.
    source = 'enrolment' or count(*) over (partition by patient_id, source) > 1 as is_enrolment
from numbered
group by patient_id, source, span;

-- The span that holds the day of surgery, for each patient to whom the enrolment rule applies.
create or replace table enrolled as
with judged as (
    select
        *,
        (start_date > surgery_date or end_date < surgery_date) is not true as holds_surgery
    from continuous_spans
    join (select patient_id, surgery_date from chosen) using (patient_id)
    where is_enrolment
)
select
    patient_id,
    count(*) filter (holds_surgery) = count(distinct source)
        and bool_or(source = 'enrolment') = getvariable('has_enrolment') as is_enrolled,
    max(start_date) filter (holds_surgery) as enrolled_from,
    min(end_date) filter (holds_surgery) as enrolled_until
from judged
group by patient_id
union all
select patient_id, false, null, null
from chosen anti join judged using (patient_id)
where getvariable('has_enrolment');
