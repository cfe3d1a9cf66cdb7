"""`markcox.fit` and its result, above both the model and the report."""
