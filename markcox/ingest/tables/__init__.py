"""A source's rows as one table, whose columns have roles and types."""
