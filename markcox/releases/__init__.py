"""The store of releases, its gates, and what changed between two releases."""
