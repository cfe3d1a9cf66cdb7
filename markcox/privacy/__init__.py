"""The small-cell rule, and every count that a run publishes."""
