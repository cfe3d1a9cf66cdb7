"""How a parser says that it will not guess."""

import polars as pl


class Ambiguous(Exception):
    """Raised over distinct values. Whoever catches it adds the file, the row and the section."""

    def __init__(self, where: pl.Series, cause_and_setting: str) -> None:
        super().__init__(cause_and_setting)
        self.where = where
