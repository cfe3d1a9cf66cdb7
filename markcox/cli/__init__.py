"""The `markcox` command."""
