-- The fills that stand, with their doses. A dose that is missing, zero or has no factor is
-- unknown, never 0. Doses are rounded to a millionth, so that equal doses compare equal.
create view fills as
with classed as (
    select
        * replace (
            case
                when drug_class is not null then drug_class
                -- A row of a file of doses is an opioid, unless it names something and has none.
                when ome > 0 or getvariable('has_ome') and shown_as is null then 'opioid'
            end as drug_class
        )
    from {corrected}
)
select
    * exclude ("row id", "its share", ome_per_unit, factor_name, unit_strength, table_ome)
    replace (
        quantity * "its share" as quantity,
        case when drug_class = 'opioid' then nullif(round("its share" * case
            when ome > 0 then ome
            when quantity > 0 then quantity * ome_per_unit
        end, 6), 0) end as ome
    )
from classed;

create view opioid_fills as from fills where drug_class = 'opioid';
