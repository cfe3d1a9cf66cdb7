-- Benzodiazepines and gabapentin before surgery. A patient with no fills has 0 of everything.
-- Unlike count(distinct), `different` costs nothing where the study does not use its result.
create macro different(cell) as list_unique(list(cell))::bigint;

set disabled_optimizers = 'build_side_probe_side';  -- as in followup.sql
create table history as
with earlier as (
    select candidates.patient, drug_class, product, quantity, days_supply, prescriber, specialty,
        pharmacy, rx_number
    from dosed_fills
    join candidates using (patient_id)
    where drug_class in ('benzodiazepine', 'gabapentin')
        and fill_date - candidates.surgery_date
            between getvariable('history_from') and getvariable('history_to')
),
measures as (
    select
        patient,
        drug_class,
        count(*) as fills,
        -- A fill with no number is a prescription of its own.
        different(concat(pharmacy, '|') || rx_number) + count(*) - count(rx_number)
            as prescriptions,
        different(prescriber) as prescribers,
        different(lower(specialty)) as specialties,
        different(pharmacy) as pharmacies,
        different(product) as products,
        sum(quantity::decimal(18, 6))::double as quantity,
        sum(days_supply::decimal(18, 6))::double / count(days_supply) as days_supply
    from (
        select * replace (
            plain_code(prescriber) as prescriber,
            plain_code(pharmacy) as pharmacy,
            plain_code(rx_number) as rx_number
        )
        from earlier
    )
    group by all
)
select patient, {columns}
from candidates
left join (from measures where drug_class = 'benzodiazepine') as benzo using (patient)
left join (from measures where drug_class = 'gabapentin') as gabapentin using (patient);
reset disabled_optimizers;
