-- A surgery is a carrier claim with a CPT code of the surgery section, other than drawing blood.
with claim_codes as (
    select desynpuf_id, clm_from_dt, unnest(list_value(*columns('^hcpcs_cd_'))) as code
    from carrier_claims
),
surgery_days as (
    select distinct desynpuf_id, clm_from_dt
    from claim_codes
    where regexp_full_match(code, '[0-9]{5}')
        and code between '10021' and '69990'
        and code not in ('36415', '36416')
),
people as (  -- the beneficiary files have a row for each year
    select
        desynpuf_id,
        min(bene_birth_dt) as birth_date,
        min(bene_death_dt) as death_date,
        min(bene_sex_ident_cd) as sex_code
    from beneficiaries
    group by desynpuf_id
)
select
    desynpuf_id as patient_id,
    clm_from_dt as surgery_date,
    death_date,
    date_sub('year', birth_date, clm_from_dt) as age,
    case sex_code when '1' then 'Male' when '2' then 'Female' end as sex
from surgery_days
left join people using (desynpuf_id)
