"""One profile or many, in any of the forms that a user may hold them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from markcox.errors import InputError
from markcox.model.settings import Level

# A dict or Series for one; a list, dict, Series or frame for several. pandas is not a dependency.
Profiles = Mapping[str, Level] | Any

_FORMS = (
    "profile: give a dict of covariate values, or for several profiles a list of such dicts, a "
    "dict of them by name, or a frame with a row for each."
)


@dataclass(frozen=True, repr=False)
class ProfileBatch:
    profiles: list[dict[str, Level]]
    names: pl.Series | None  # None for a single profile

    def by_name(self) -> dict[str, dict[str, Level]]:
        """With names to show. Profiles that lack their own, distinct ones are named by place."""
        if self.names is None:
            return {"Profile": self.profiles[0]}
        if self.names.dtype == pl.String and self.names.is_unique().all():
            return dict(zip(self.names, self.profiles, strict=True))
        return {f"Profile {place}": one for place, one in enumerate(self.profiles)}

    def joined(self, frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
        """The profiles' results as one frame, whose first column says whose each row is."""
        whole = pl.concat(frames, rechunk=True)
        if self.names is None:
            return whole
        owner = np.repeat(np.arange(len(frames)), [frame.height for frame in frames])
        return whole.insert_column(0, self.names.gather(owner))


def read_batch(given: Any, covariates: Sequence[str], optional: Sequence[str]) -> ProfileBatch:
    """A frame that has all the `covariates` may have other columns too, as the gap table does."""
    if isinstance(given, pl.LazyFrame):
        given = given.collect()
    if isinstance(given, pl.DataFrame) or hasattr(given, "columns"):
        names, rows = _frame_rows(given, covariates, optional)
    elif hasattr(given, "items"):  # a dict, or a pandas Series
        names, rows = list(given.keys()), [value for _, value in given.items()]
        if not rows or not all(hasattr(row, "items") for row in rows):
            is_row = hasattr(given, "iloc")
            own = _table_row(given, covariates, optional) if is_row else given
            return ProfileBatch([_plain(own)], None)
    elif isinstance(given, Iterable) and not isinstance(given, str):
        rows = list(given)
        names = list(range(len(rows)))
    else:
        raise InputError(_FORMS)
    if not rows:
        raise InputError("profile: there are none to predict for. Give one or more.")
    if not all(isinstance(name, int) for name in names):
        names = list(map(str, names))
    return ProfileBatch(list(map(_plain, rows)), pl.Series("profile", names))


def _frame_rows(
    frame: Any, covariates: Sequence[str], optional: Sequence[str]
) -> tuple[list[Any], list[Any]]:
    if isinstance(frame, pl.DataFrame):
        names, rows = list(range(frame.height)), frame.to_dicts()
    else:
        names, rows = frame.index.tolist(), frame.astype(object).where(frame.notna(), None)
        rows = rows.to_dict("records")
    if "profile" in frame.columns and "profile" not in covariates:
        names = [row.pop("profile") for row in rows]
    return names, [_table_row(row, covariates, optional, n) for n, row in enumerate(rows, 1)]


def _table_row(
    row: Any, covariates: Sequence[str], optional: Sequence[str], number: int = 1
) -> dict[str, Any]:
    if hasattr(row, "iloc"):
        row = row.astype(object).where(row.notna(), None)
    values = {str(name): value for name, value in row.items()}
    # Otherwise a column that is not a covariate may be a misspelt one, and is refused later.
    if values.keys() >= set(covariates):
        values = {name: values[name] for name in (*covariates, *optional) if name in values}
    for name, value in values.items():
        if value is None or value != value:
            raise InputError(
                f"profile, row {number}: {name} is empty. Fill it in, or remove the row."
            )
    return values


def _plain(profile: Any) -> dict[str, Level]:
    if not hasattr(profile, "items"):
        raise InputError(_FORMS)
    plain = {}
    for name, value in profile.items():
        if isinstance(value, Iterable | Mapping) and not isinstance(value, str):
            raise InputError(_FORMS)
        if isinstance(value, np.floating):
            value = float(str(value))  # so that a float32 of 0.1 means 0.1
        plain[str(name)] = value.item() if isinstance(value, np.generic) else value
    return plain
