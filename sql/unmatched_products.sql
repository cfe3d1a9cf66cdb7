-- Products that were recognised as nothing, and so did not count as opioids.
select coalesce(shown_as, '(no name)') as product, count(*) as fills,
    count(distinct patient_id) as patients
from fills
where drug_class is null and coalesce(shown_as, '(no name)') in (select unnest(?))
group by 1
order by 2 desc, 1
