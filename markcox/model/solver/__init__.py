"""The likelihood, and the fit at one mark."""
