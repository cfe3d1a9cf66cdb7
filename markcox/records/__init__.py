"""Source files to a cohort, in DuckDB."""
