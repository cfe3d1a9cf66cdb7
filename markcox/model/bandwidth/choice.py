"""A window for each mark, by whichever rule the settings name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from markcox.findings import Note
from markcox.model.arrays import FloatArray
from markcox.model.data.model_data import ModelData
from markcox.model.settings import ModelSettings
from markcox.model.solver.window_fit import Window
from markcox.model.threads import single_threaded_blas
from markcox.model.tolerances import WINDOW_EDGE

from .auto import choose_by_bias
from .imse import choose_by_imse


@dataclass(frozen=True)
class WindowChoice:
    windows: tuple[Window, ...]  # the last is the non-mark-specific model
    criterion: pl.DataFrame | None = None
    notes: tuple[Note, ...] = ()


def choose_windows(data: ModelData, settings: ModelSettings) -> WindowChoice:
    marks, rule = np.array(settings.marks, dtype=float), settings.bandwidth
    notes: list[Note] = []
    criterion = None
    with single_threaded_blas():
        if len(marks) == 0:
            widths = marks
        elif isinstance(rule, str):
            choose = choose_by_imse if rule == "imse" else choose_by_bias
            widths, criterion = choose(data, marks, settings, notes)
        elif isinstance(rule, Mapping):
            widths = _by_count(data, marks, rule, notes)
        else:
            widths = np.broadcast_to(rule, marks.shape)
    windows = (Window(float(v), float(h)) for v, h in zip(marks, widths, strict=True))
    return WindowChoice((*windows, Window()), criterion, tuple(notes))


def windows_at(
    data: ModelData, settings: ModelSettings, chosen: Sequence[Window], marks: Sequence[float]
) -> list[Window]:
    """Windows at other `marks`: by the same rule, or else between the bandwidths `chosen`."""
    rule, known = settings.bandwidth, {window.mark: window for window in chosen}
    settings.check_marks(marks)
    new = tuple(mark for mark in marks if mark not in known)
    if not chosen or isinstance(rule, Mapping) or rule == "auto":
        known |= {w.mark: w for w in choose_windows(data, replace(settings, marks=new)).windows}
    else:
        ordered = np.array(sorted((w.mark, w.bandwidth) for w in chosen), dtype=float)
        unit = data.scale.to_unit
        widths = np.interp(unit(new), unit(ordered[:, 0]), ordered[:, 1])
        known |= {v: Window(float(v), float(h)) for v, h in zip(new, widths, strict=True)}
    return [known[mark] for mark in marks]


def _by_count(
    data: ModelData, marks: FloatArray, rule: Mapping[str, float], notes: list[Note]
) -> FloatArray:
    known = data.counts.events - data.counts.unknown_marks
    wanted = int(rule.get("events") or math.ceil(round(rule["share"] * known, 9)))
    if wanted > known:
        text = (
            "The bandwidth rule asks for more events than have a known mark, so every window "
            "holds them all. Ask for fewer."
        )
        notes.append(Note(code="too_few_for_bandwidth", text=text))
    return np.array([holding(data, mark, wanted) for mark in marks])


def holding(data: ModelData, mark: float, wanted: int) -> float:
    """The narrowest window in which `wanted` events have weight.

    A window's edge has weight 0, so it goes halfway to the next distinct mark. Just past the last
    one wanted, it would leave a whole heap of doses counted, but all but weightless.
    """
    known = data.events.unit_mark[~np.isnan(data.events.mark)]
    if len(known) == 0:
        return 1.0
    distance = np.abs(known - data.scale.to_unit(mark))
    place = min(wanted, len(known)) - 1
    last = np.partition(distance, place)[place]
    beyond = distance[distance > last * (1 + 4 * WINDOW_EDGE) + 1e-12]
    return float((last + beyond.min()) / 2 if len(beyond) else 1.05 * last) or 1.0
