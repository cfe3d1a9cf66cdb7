"""Curves, bands and tests across marks."""
