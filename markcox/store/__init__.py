"""Output folders, the stage cache and stores of releases."""
