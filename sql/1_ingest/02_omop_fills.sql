-- Reads: drug_exposure, drug_strength, concept.
-- Makes: rows, which are then read as the source of fills.
-- One fill for each drug exposure, named and measured as a pharmacy would type it.
with ingredients(concept_id, ingredient) as (
    -- RxNorm ingredients. With the concept table, any other is recognised by its name.
    values
        (1133201, 'buprenorphine'), (1133732, 'butorphanol'), (1201620, 'codeine'),
        (1189596, 'dihydrocodeine'), (1154029, 'fentanyl'), (1174888, 'hydrocodone'),
        (1126658, 'hydromorphone'), (1189766, 'levorphanol'), (1102527, 'meperidine'),
        (1103640, 'methadone'), (1110410, 'morphine'), (1114122, 'nalbuphine'), (923829, 'opium'),
        (1124957, 'oxycodone'), (1125765, 'oxymorphone'), (1130585, 'pentazocine'),
        (1153664, 'propoxyphene'), (19026459, 'tapentadol'), (1103314, 'tramadol'),
        (781039, 'alprazolam'), (990678, 'chlordiazepoxide'), (798874, 'clonazepam'),
        (790253, 'clorazepate'), (723013, 'diazepam'), (791967, 'lorazepam'),
        (708298, 'midazolam'), (724816, 'oxazepam'), (836715, 'temazepam'), (704599, 'triazolam'),
        (797399, 'gabapentin')
),
units(concept_id, unit) as (
    values (8576, 'mg'), (9655, 'mcg'), (8587, 'mL'), (8505, 'hour'), (45744809, 'spray')
),
strengths as (
    select
        drug_concept_id,
        string_agg(distinct ingredient, ' / ' order by ingredient) as ingredient,
        -- Null without units. The strength is then read from the concept's name.
        min(coalesce(
            amount_value || ' ' || amount.unit,
            numerator_value / coalesce(denominator_value, 1) || ' ' || numerator.unit || '/'
                || denominator.unit
        )) as strength
    from drug_strength
    join ingredients on ingredients.concept_id = ingredient_concept_id
    left join units as amount on amount.concept_id = amount_unit_concept_id
    left join units as numerator on numerator.concept_id = numerator_unit_concept_id
    left join units as denominator on denominator.concept_id = denominator_unit_concept_id
    group by drug_concept_id
)
select
    person_id as patient_id,
    drug_exposure_start_date as fill_date,
    coalesce(
        nullif(concat_ws(' ', coalesce(strengths.ingredient, alone.ingredient), named.concept_name), ''),
        source.concept_name,
        'concept ' || drug_concept_id::bigint
    ) as drug,
    strength,
    quantity,
    days_supply,
    provider_id as prescriber,
    drug_type_concept_id
from drug_exposure
left join strengths using (drug_concept_id)
left join ingredients as alone on alone.concept_id = drug_concept_id
left join concept as named on named.concept_id = nullif(drug_concept_id, 0)
left join concept as source on source.concept_id = nullif(drug_source_concept_id, 0)
