"""Takes a caller's Polars or pandas frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from markcox.errors import InputError
from markcox.model.data.terms import level_text


def as_polars(frame: Any, argument: str, needed: Sequence[str] | None = None) -> pl.DataFrame:
    """From pandas, only the `needed` columns are converted. By default, all are."""
    if isinstance(frame, pl.LazyFrame):
        return frame.collect()
    if isinstance(frame, pl.DataFrame):
        return frame
    if not hasattr(frame, "iloc") or not hasattr(frame, "columns"):
        raise InputError(f"{argument}: give a Polars or pandas DataFrame.")
    names = list(frame.columns)
    needed = names if needed is None else needed
    for name in needed:
        if names.count(name) > 1:
            raise InputError(f"{argument}: two columns are named '{name}'. Keep one.")
    # The other columns are kept by name alone, for a suggestion when a name is misspelt.
    unused = [pl.lit(None).alias(str(name)) for name in set(names) - set(needed)]
    return pl.DataFrame([_from_pandas(frame[n]) for n in needed if n in frame]).with_columns(unused)


def _from_pandas(column: Any) -> pl.Series:
    """Without Polars' own conversion, which needs pyarrow for text."""
    name = str(column.name)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        values = column.to_numpy()
        if column.dtype.kind in "Mm":  # pandas may count in seconds, which Polars cannot
            values = values.astype(f"{column.dtype.kind}8[us]")
        return pl.Series(name, values, nan_to_null=True)
    if column.dtype == "category":
        levels = pl.Series(name, list(map(level_text, column.cat.categories.tolist())))
        codes = pl.Series(column.cat.codes.to_numpy().astype(np.int32)).replace(-1, None)
        return levels.cast(pl.Enum(levels.unique(maintain_order=True))).gather(codes)
    if zone := getattr(column.dtype, "tz", None):
        in_utc = _from_pandas(column.dt.tz_convert(None)).dt.replace_time_zone("UTC")
        is_named = "/" in str(zone)  # Polars knows no fixed offsets
        return in_utc.dt.convert_time_zone(str(zone)) if is_named else in_utc
    cells = column.astype(object).where(column.notna(), None)
    plain = [cell.item() if isinstance(cell, np.generic) else cell for cell in cells]
    return pl.Series(name, plain, strict=False)
