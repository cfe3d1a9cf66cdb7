-- Every readable fill as it was reported, before corrections.
create or replace view reported_fills as
select
    * replace (
        plain_code(prescriber) as prescriber,
        plain_code(pharmacy) as pharmacy,
        plain_code(rx_number) as rx_number,
        case
            when status = 'void' then 'void'
            when status = 'reversal' or quantity < 0 or ome < 0 then 'reversal'
            else coalesce(status, 'new')
        end as status
    )
from {typed};

-- A prescription is known by its pharmacy and number. With no number, the product stands in.
create or replace macro prescription(pharmacy, rx_number, product) as
    coalesce(concat(pharmacy, '|') || rx_number, product);
