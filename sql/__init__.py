"""The queries, one named step a file."""
