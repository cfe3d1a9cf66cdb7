"""A cohort to its gap table, in Polars."""
