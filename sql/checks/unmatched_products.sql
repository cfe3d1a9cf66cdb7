-- Reads: dosed_fills.  Makes: rows, for the table of products that matched nothing.
-- The patients behind each of the products given, so that rare ones can be suppressed.
select coalesce(shown_as, '(no name)') as product, count(*) as fills,
    count(distinct patient_id) as patients
from dosed_fills
where drug_class is null and coalesce(shown_as, '(no name)') in (select unnest(getvariable('listed_products')))
group by 1
order by 2 desc, 1
