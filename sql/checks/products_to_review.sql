-- Reads: dosed_fills.  Makes: rows, for patient_level/products_to_review.csv.
-- Products that were recognised as nothing, and so did not count as opioids; and opioids with no
-- dose, by name.
select
    coalesce(shown_as, '(no name)') as product,
    if(drug_class is null, 'not recognised', 'an opioid of unknown dose') as finding,
    count(*) as fills
from dosed_fills
where drug_class is null or drug_class = 'opioid' and ome is null
group by all
order by fills desc, product, finding
