"""Applies the cohort's rules, which are in sql/, and counts whom each excludes."""
