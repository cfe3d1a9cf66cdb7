"""The study file."""

from .load import Study, load_study, parse_study, read_toml

__all__ = ["Study", "load_study", "parse_study", "read_toml"]
