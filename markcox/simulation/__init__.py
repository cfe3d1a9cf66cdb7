"""Simulation studies of the estimator."""
