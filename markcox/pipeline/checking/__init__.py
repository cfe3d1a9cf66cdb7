"""`markcox check`: a study as far as its model's data, with every problem that it has."""
