-- Hashes find the fills that a correction could touch, in a quarter of the time of a GROUP BY.
-- A collision only adds a suspect.
select
    "row id",
    hash(patient_id, fill_date, product, quantity, ome) as content,
    hash(patient_id, coalesce(plain_code(rx_number), product)) as prescription,
    status in ('void', 'revision', 'reversal') as corrects
from reported_fills
