"""A synthetic registry with known effects."""
