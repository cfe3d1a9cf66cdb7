"""Checks of the assumption that all of a subject's gaps are alike."""
