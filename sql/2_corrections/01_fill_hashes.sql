-- Reads: source_fills.  Makes: rows, in which Python looks for equal hashes to make alike_fills.
-- Comparing hashes is several times faster than comparing rows, and a collision only adds a row
-- that the later steps leave alone.
select
    "row id",
    hash(
        patient_id,
        fill_date,
        if('product' in getvariable('shared_columns'), product, null),
        coalesce(if('quantity' in getvariable('shared_columns'), quantity, null), ome)
    ) as content,
    hash(patient_id, case
        -- The same as plain_code, and much quicker, for the usual prescription number.
        when nullif(try_cast(rx_number as ubigint), 0)::varchar = rx_number::varchar
            and not getvariable('has_own_missing_codes') then rx_number::varchar
        else coalesce(plain_code(rx_number), product)
    end) as prescription,
    (status not in ('new', 'partial') or quantity < 0 or ome < 0) is true as corrects
from source_fills
