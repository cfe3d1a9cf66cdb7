"""A window for each mark, by whichever rule the settings name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from markcox.findings import Note
from markcox.model.arrays import FloatArray
from markcox.model.data.model_data import ModelData
from markcox.model.settings import ModelSettings
from markcox.model.solver.window_fit import Window
from markcox.model.threads import single_threaded_blas
from markcox.model.tolerances import CROWDED_MARKS

from .auto import choose_by_bias
from .balanced import balanced_bandwidths
from .imse import choose_by_imse
from .marks import MarkDistribution


@dataclass(frozen=True)
class WindowChoice:
    windows: tuple[Window, ...]  # the last is the non-mark-specific model
    rule: Any  # the bandwidth setting, or the rule that stood in for a missing one
    criterion: pl.DataFrame | None = None
    notes: tuple[Note, ...] = ()


def choose_windows(data: ModelData, settings: ModelSettings) -> WindowChoice:
    marks, rule = np.array(settings.marks, dtype=float), settings.bandwidth
    centres, distribution = data.scale.to_unit(marks), MarkDistribution(data.events.unit_mark)
    notes: list[Note] = []
    criterion = None
    if rule is None:
        rule = _default_rule(distribution, settings, notes)
    with single_threaded_blas():
        if len(marks) == 0:
            widths = marks
        elif rule == "balanced":
            widths = balanced_bandwidths(
                distribution, centres, data.kernel, len(data.design.spread)
            )
        elif isinstance(rule, str):
            choose = choose_by_imse if rule == "imse" else choose_by_bias
            widths, criterion = choose(data, marks, settings, notes)
        elif isinstance(rule, Mapping):
            widths = _by_count(distribution, centres, rule, notes)
        else:
            widths = np.broadcast_to(rule, marks.shape)
    windows = (Window(float(v), float(h)) for v, h in zip(marks, widths, strict=True))
    return WindowChoice((*windows, Window()), rule, criterion, tuple(notes))


def _default_rule(
    distribution: MarkDistribution, settings: ModelSettings, notes: list[Note]
) -> str:
    """The paper's rule, unless the marks crowd together so that its candidates are all too wide."""
    is_crowded = all(distribution.largest_share(length) > share for length, share in CROWDED_MARKS)
    if settings.bandwidth_grid is not None or not is_crowded:
        return "imse"
    if settings.marks:
        text = (
            "Most of the marks lie within a quarter of their range, where the paper's bandwidths "
            'would blur them together. Each mark got its own window by the rule "balanced". To '
            'confirm this choice, set bandwidth = "balanced".'
        )
        notes.append(Note(code="bandwidth_chosen", text=text))
    return "balanced"


def windows_at(
    data: ModelData, settings: ModelSettings, chosen: Sequence[Window], marks: Sequence[float]
) -> list[Window]:
    """Windows at other `marks`: by the same rule, or else between the bandwidths `chosen`."""
    rule, known = settings.bandwidth, {window.mark: window for window in chosen}
    settings.check_marks(marks)
    new = tuple(mark for mark in marks if mark not in known)
    if not chosen or isinstance(rule, Mapping) or rule in ("auto", "balanced"):
        known |= {w.mark: w for w in choose_windows(data, replace(settings, marks=new)).windows}
    else:
        ordered = np.array(sorted((w.mark, w.bandwidth) for w in chosen), dtype=float)
        unit = data.scale.to_unit
        widths = np.interp(unit(new), unit(ordered[:, 0]), ordered[:, 1])
        known |= {v: Window(float(v), float(h)) for v, h in zip(new, widths, strict=True)}
    return [known[mark] for mark in marks]


def _by_count(
    distribution: MarkDistribution,
    centres: FloatArray,
    rule: Mapping[str, float],
    notes: list[Note],
) -> FloatArray:
    wanted = int(rule.get("events") or math.ceil(round(rule["share"] * distribution.total, 9)))
    if wanted > distribution.total:
        text = (
            "The bandwidth rule asks for more events than have a known mark, so every window "
            "holds them all. Ask for fewer."
        )
        notes.append(Note(code="too_few_for_bandwidth", text=text))
    return np.array([distribution.narrowest_window(centre, wanted) for centre in centres])


def holding(data: ModelData, mark: float, wanted: int) -> float:
    """The narrowest window at `mark` in which `wanted` events have weight."""
    return MarkDistribution(data.events.unit_mark).narrowest_window(
        float(data.scale.to_unit(mark)), wanted
    )
