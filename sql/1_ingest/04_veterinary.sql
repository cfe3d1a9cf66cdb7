-- Reads: source_fills, undispensed_fills.  Makes: veterinary_fills.
-- A pet's prescription is often filed under its owner. It is known by its species (true for an
-- animal) or by the prescriber's specialty. "Vet Affairs" and the like are for veterans.
create or replace table veterinary_fills as
select "row id"
from source_fills
anti join undispensed_fills using ("row id")
where ('species' in getvariable('fill_columns') or 'specialty' in getvariable('fill_columns'))
    and (species or regexp_matches(
        regexp_replace(lower(specialty), '\.|\bvet\.?[\s\pZ]+(affairs|admin|center)', '', 'g'),
        'veterinar|\b(vet|dvm|vmd)\b'
    ));
