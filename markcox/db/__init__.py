"""The DuckDB connection, and the SQL that it runs."""
