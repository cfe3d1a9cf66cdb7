"""Whether a subject's first gap, or first mark, is like its later ones.

If all of a subject's gaps have one distribution, then its m complete gaps are equally likely to
come in any order (Wang and Chang, 1999). So

    u = (the rank of the first among the m  -  (m + 1) / 2) / m

has mean 0, and over subjects sum(u) / sqrt(sum(u^2)) is standard normal. Ties share their ranks.
"""

import numpy as np

from markcox.model.arrays import FloatArray, IntArray
from markcox.model.data.order import is_first_gap
from markcox.model.tolerances import FEW_SUBJECTS, TIED_GAPS


def order_statistic(subject: IntArray, values: FloatArray) -> float:
    """Below 0 if first values tend to be smaller. NaN if too few subjects have two that differ.

    `values` are in time order within each subject. Unknown ones (NaN) are skipped.
    """
    subject, values = subject[~np.isnan(values)], values[~np.isnan(values)]
    is_first = is_first_gap(subject)
    group = np.cumsum(is_first) - 1
    lead = values[is_first][group] - values
    signs = np.sign(lead) * (np.abs(lead) > TIED_GAPS * np.abs(values))
    u = np.bincount(group, signs) / (2 * np.bincount(group))
    if np.count_nonzero(u) <= FEW_SUBJECTS:
        return np.nan
    return float(u.sum() / np.linalg.norm(u))
