"""The two axes that most panels share: marks, and ratios."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from markcox.model.data.scale import MarkScale
from markcox.report.wording import Wording, capital, number, trimmed

from .chart import GREY, INK, wrapped

_CHARACTER = 0.075  # inches
_WIDEST_RATIO = 100  # an interval beyond this says nothing, and would flatten the others
# From fine to coarse; the first with few enough ticks in view is used.
_RATIO_TICKS = [
    *(1 + step * np.arange(-9, 10) for step in (0.001, 0.005, 0.01, 0.02, 0.05, 0.1)),
    np.array([0.3, 0.4, 0.5, 0.6, 0.8, 1, 1.25, 1.5, 2, 2.5, 3]),
    np.array([0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10]),
    np.outer(10.0 ** np.arange(-3, 4), [1, 2, 5]).ravel(),
    np.outer(10.0 ** np.arange(-3, 4), [1, 3]).ravel(),
    10.0 ** np.arange(-3, 4),
]


def spaced_ticks(axes: Axes, candidates: Iterable[tuple[float, str]]) -> None:
    """Labels as many (place, text) as fit across the x axis, earlier ones first."""
    low, high = axes.get_xlim()
    inches_per_unit = axes.bbox.width / axes.figure.dpi / (high - low)
    kept: dict[float, str] = {}
    for place, text in candidates:
        if low <= place <= high and all(
            abs(place - other) * inches_per_unit >= _CHARACTER * (len(text + label) / 2 + 0.8)
            for other, label in kept.items()
        ):
            kept[place] = text
    axes.set_xticks(list(kept), list(kept.values()))


def mark_axis(axes: Axes, scale: MarkScale, words: Wording, first: Iterable[float] = ()) -> None:
    """Ticks in the user's units, on an x axis that is on the unit scale and has its limits."""
    low, high = scale.from_unit(axes.get_xlim())
    round_marks = list(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    if scale.transform != "identity":
        round_marks = [v for v in (*round_marks, round_marks[1] / 5, round_marks[1] / 20) if v >= 0]
    spaced_ticks(axes, [(float(scale.to_unit(v)), number(v)) for v in (*first, *round_marks)])
    label_marks(axes, scale, words)


def label_marks(axes: Axes, scale: MarkScale, words: Wording) -> None:
    spacing = {"identity": "", "sqrt": ", square-root scale", "log1p": ", log scale"}
    axes.set_xlabel("".join(wrapped(words.mark_axis + spacing[scale.transform], 44, 1)))


def ratio_axis(axes: Axes, in_view: ArrayLike, words: Wording) -> None:
    """A log axis that holds 1 and the finite values of `in_view`, with the line at 1."""
    values = np.append(np.asarray(in_view, dtype=float), 1)
    logs = np.log(np.clip(values[np.isfinite(values)], 1 / _WIDEST_RATIO, _WIDEST_RATIO))
    margin = 0.07 * np.ptp(logs) or 0.5
    low, high = np.exp([logs.min() - margin, logs.max() + margin])
    for ladder in _RATIO_TICKS:
        ticks = ladder[(ladder >= low) & (ladder <= high)]
        if len(ticks) <= 7 and ladder[0] <= low and high <= ladder[-1]:
            break
    axes.set_yscale("log", subs=[])
    axes.set_ylim(low, high)
    axes.set_yticks(ticks, [trimmed(tick) for tick in ticks])
    axes.minorticks_off()
    axes.set_ylabel(f"{capital(words.ratio_name)} (log scale)")
    axes.axhline(1, color=INK, linewidth=0.8, linestyle=":", zorder=1.5)


def say_empty(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.7, text, transform=axes.transAxes, ha="center", color=GREY, style="italic")
