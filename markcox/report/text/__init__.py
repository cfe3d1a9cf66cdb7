"""Results and methods in sentences."""
