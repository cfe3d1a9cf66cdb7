"""Subjects in each level of each covariate, suppressed within and across covariates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack

from .disclosure import WITHHELD, Ledger, Shown, show_parts

if TYPE_CHECKING:
    from ..model import Term

LevelCounts = dict[str, dict[str, Shown]]
NO_YES = ("No", "Yes")


def show_levels(subjects: pl.DataFrame, terms: Sequence["Term"], ledger: Ledger) -> LevelCounts:
    """A 0/1 number is counted as No and Yes, since its mean would be a count in disguise."""
    coded = {term.name: found for term in terms if (found := _coded(subjects[term.name], term))}
    everyone = csr_array(np.ones((len(subjects), 1)))
    members = hstack([everyone, *(matrix for _, matrix in coded.values())], format="csr")
    overlaps = (members.T @ members).toarray()

    shown: LevelCounts = {}
    exact, start = [0], 1
    for name, (levels, _) in coded.items():
        columns = range(start, start := start + len(levels))
        counts = [round(overlaps[k, k]) for k in columns]
        parts = show_parts(counts, ledger.smallest) or [WITHHELD] * len(levels)
        added = [k for k, part in zip(columns, parts, strict=True) if part.exact]
        if added and _reveals_small_set(overlaps, exact + added, ledger.smallest):
            parts, added = [WITHHELD] * len(levels), []
        exact += added
        shown[name] = dict(zip(levels, parts, strict=True))
        for count, part in zip(counts, parts, strict=True):
            if part.exact is None and count != len(subjects):
                ledger.record(count, part)
    return shown


def _coded(values: pl.Series, term: "Term") -> tuple[tuple[str, ...], csr_array] | None:
    """The levels, and who is in each as subjects x levels; None for any other number."""
    if term.levels:
        levels, codes = term.levels, values.cast(pl.Enum(term.levels)).to_physical().to_numpy()
    elif values.is_in([0.0, 1.0]).all():
        levels, codes = NO_YES, values.to_numpy().astype(int)
    else:
        return None
    n = len(values)
    return levels, csr_array((np.ones(n), (np.arange(n), codes)), shape=(n, len(levels)))


def _reveals_small_set(overlaps: NDArray[np.float64], exact: list[int], smallest: int) -> bool:
    """Whether one level is another plus a few subjects, or a small level follows from others.

    Both happen when two covariates code one thing, such as a procedure and its specialty.
    """
    sizes, among = np.diag(overlaps), overlaps[exact][:, exact]
    excess = sizes[exact][:, None] - sizes[exact]
    if ((among == sizes[exact]) & (excess > 0) & (excess < smallest)).any():
        return True
    small = np.flatnonzero((sizes > 0) & (sizes < smallest))
    if not small.size:
        return False
    shared = overlaps[exact][:, small]
    explained = (shared * np.linalg.lstsq(among, shared)[0]).sum(axis=0)
    return bool((sizes[small] - explained < 1e-6).any())
