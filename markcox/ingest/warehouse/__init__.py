"""Copies the sources that live in a database to Parquet, after which they are read as files."""
