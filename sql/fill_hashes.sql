-- Hashes that find the fills a correction could touch, in a quarter of the time of a GROUP BY.
-- A collision only adds a suspect. The upper half of a hash is the patient's alone.
create macro patient_half(hashed) as hashed & ~4294967295::ubigint;
create macro patient_hash(patient_id) as patient_half(hash(patient_id));

create macro content_hash(patient_id, fill_date, product, quantity, ome) as
    patient_hash(patient_id) | (hash(fill_date, product, quantity, ome) >> 32);

create macro prescription_hash(patient_id, rx_number, product) as
    patient_hash(patient_id) | (hash(coalesce(plain_code(rx_number), product)) >> 32);

create view fill_hashes as
select
    content_hash(patient_id, fill_date, product, quantity, ome) as content,
    case when status in ('void', 'revision', 'reversal')
        then prescription_hash(patient_id, rx_number, product)
    end as corrected
from reported_fills;
