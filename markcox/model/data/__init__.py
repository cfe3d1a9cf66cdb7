"""From a gap table to the arrays that every fit shares."""
