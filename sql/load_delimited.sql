-- Every cell as text, so that ids and NDCs keep their leading zeros. Nothing is sniffed, and a
-- line that does not fit is an error, never skipped.
select *
from read_csv(
    {path},
    auto_detect = false,
    header = false,
    skip = {skip},
    columns = {columns},
    delim = {separator},
    quote = '"',
    escape = '"',
    strict_mode = true,
    compression = {compression},
    max_line_size = {max_line_size},
    hive_partitioning = false
)
