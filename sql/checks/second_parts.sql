-- Reads: source_fills.  Makes: rows, which say whether a partial_fill of 2 can be a second part.
-- It is one in ASAP 4.2, where it follows a first part. In ASAP 4.1 it means "not partial".
with parts as not materialized (
    select partial_fill, hash(patient_id, coalesce(plain_code(rx_number), product)) as prescription
    from source_fills
    where getvariable('has_second_parts')
)
select avg((prescription in (select prescription from parts where partial_fill = 1))::int) < 0.5
    as most_have_no_first
from parts
where partial_fill = 2
