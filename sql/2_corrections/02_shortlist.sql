-- Reads: reported_fills.  Makes: shortlist.
-- The few fills that a correction could touch: those that repeat another, and those that share a
-- prescription with a void, a revision or a reversal. Comparing hashes is several times faster
-- than comparing rows, and a collision only adds a row that the later steps leave alone.
create or replace table fill_hashes as
select
    "row id",
    hash(patient_id, fill_date, product, quantity, ome) as content,
    hash(patient_id, coalesce(plain_code(rx_number), product)) as prescription,
    status in ('void', 'revision', 'reversal') as corrects
from reported_fills;

create or replace table shortlist as
select "row id" from fill_hashes
where content in (select content from fill_hashes qualify content = lag(content) over (order by content))
union
select "row id" from fill_hashes
where prescription in (select prescription from fill_hashes where corrects);

drop table fill_hashes;
