"""Places a chart's panels, and turns each into shapes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from markcox.report.figures.chart import CHARACTER, LEFT, RIGHT, Chart, Panel, wrapped
from markcox.report.figures.plot import GREY, INK, PALE, Band, Bars, Layer, Plot, Style
from markcox.report.wording import printable

from .fonts import text_width
from .sketch import (
    CAVEAT_LINE,
    Areas,
    Box,
    Lettering,
    Shape,
    Sketch,
    Strokes,
    caveat_shapes,
    outline,
)

TICK, X_LABEL, Y_LABEL = 3.5, 26, 40  # distances from the plot
_ROW_WIDTH, _PLOT_HEIGHT, _LINE = 756, 140, 12
_ABOVE, _BELOW, _INDENT = 9, 37, 6
_CAVEAT_CHARACTER = 4


@dataclass(frozen=True)
class PlacedPanel:
    panel: Panel
    box: Box
    plot_box: Box
    heading: list[Shape]


class ChartLayout:
    def __init__(self, chart: Chart) -> None:
        n_rows = -(-len(chart.panels) // round(_ROW_WIDTH / chart.width))
        per_row = -(-len(chart.panels) // n_rows)
        self.width, top = per_row * chart.width, 0.0
        self.panels: list[PlacedPanel] = []
        for start in range(0, len(chart.panels), per_row):
            row = chart.panels[start : start + per_row]
            headings = [
                _heading(panel, k * chart.width + _INDENT, top + _ABOVE, chart.width)
                for k, panel in enumerate(row)
            ]
            plot_top = max(end for _, end in headings) + 10
            height = plot_top + _PLOT_HEIGHT + _BELOW - top
            for k, (panel, (shapes, _)) in enumerate(zip(row, headings, strict=True)):
                left = k * chart.width
                plot_box = (left + LEFT, plot_top, chart.width - LEFT - RIGHT, _PLOT_HEIGHT)
                box = (left, top, chart.width, height)
                self.panels.append(PlacedPanel(panel, box, plot_box, shapes))
            top += height
        room = (self.width - 2 * _INDENT) / _CAVEAT_CHARACTER
        lines = [line for caveat in chart.caveats for line in wrapped(caveat, room, 4)]
        self.height = top + (9 + CAVEAT_LINE * len(lines)) * bool(lines)
        self.caveats = caveat_shapes(lines, self.height)

    def sketches(self) -> tuple[Sketch, list[list[Shape]]]:
        """The whole chart, and each panel's own shapes."""
        by_panel = [[*one.heading, *_plot(one.panel.plot, one.plot_box)] for one in self.panels]
        shapes = [shape for own in by_panel for shape in own]
        return Sketch(self.width, self.height, shapes + self.caveats), by_panel


def _heading(panel: Panel, left: float, y: float, width: float) -> tuple[list[Shape], float]:
    """The title, subtitle and legend, wrapped to the panel's width, and where they end."""
    room = width - _INDENT - RIGHT
    shapes: list[Shape] = []
    for line in wrapped(panel.title, 0.78 * room / CHARACTER):
        y += 1.15 * _LINE
        shapes.append(Lettering(left, y - 3, line, size=9.5, is_bold=True))
    for line in wrapped(panel.subtitle, room / CHARACTER):
        y += _LINE
        shapes.append(Lettering(left, y - 3, line, colour=GREY))
    x = room  # so that the legend starts a line
    for label, style in panel.legend:
        lines = wrapped(label, room / CHARACTER - 4) or [""]
        key = 6 if style.marker else 16
        length = key + 4 + max(map(text_width, lines))
        if x + length > room:
            x, y = 0, y + _LINE
        along = [key / 2] if style.marker else [0, key]
        shapes.append(Strokes([np.array([(left + x + step, y - 6) for step in along])], style))
        shapes += [
            Lettering(left + x + key + 4, y - 3 + k * _LINE, line) for k, line in enumerate(lines)
        ]
        x = x + length + 10 if len(lines) == 1 else room
        y += _LINE * (len(lines) - 1)
    return shapes, y


def _plot(plot: Plot, box: Box) -> Iterator[Shape]:
    left, top, width, height = box
    bottom = top + height
    if plot.shaded:
        start, end = left + width * plot.x.share(plot.shaded)
        yield Areas([outline((start, top, end - start, height))], PALE)
    for layer in plot.layers:
        yield _layer(layer, plot, box)
    frame = np.array([(left, top), (left, bottom), (left + width, bottom)])
    yield Strokes([frame], Style(GREY, 0.7))
    ticks = []
    for x, text in zip(
        left + width * plot.x.share(list(plot.x.ticks)), plot.x.ticks.values(), strict=True
    ):
        ticks.append(np.array([(x, bottom), (x, bottom + TICK)]))
        yield Lettering(x, bottom + 13, text, "middle")
    for y, text in zip(
        bottom - height * plot.y.share(list(plot.y.ticks)), plot.y.ticks.values(), strict=True
    ):
        ticks.append(np.array([(left, y), (left - TICK, y)]))
        yield Lettering(left - 6, y + 3, text, "end")
    yield Strokes(ticks, Style(INK, 0.8))
    yield Lettering(left + width / 2, bottom + X_LABEL, printable(plot.x.label), "middle")
    y_label = printable(plot.y.label)
    yield Lettering(left - Y_LABEL, top + height / 2, y_label, "middle", is_upright=True)
    if plot.note:
        yield Lettering(left + width / 2, top + 0.3 * height, plot.note, "middle", colour=GREY)


def _layer(layer: Layer, plot: Plot, box: Box) -> Shape:
    left, top, width, height = box
    across = plot.x.share(layer.x)
    heights = (layer.low, layer.high) if isinstance(layer, Band | Bars) else (layer.y,)
    up = np.broadcast_arrays(across, *map(plot.y.share, heights))[1:]
    # Points x edges x 2, where a band and a bar have two edges.
    points = np.stack(
        [np.column_stack([left + width * across, top + height * (1 - one)]) for one in up], axis=1
    )
    is_known = np.isfinite(points).all(axis=(1, 2))
    if isinstance(layer, Bars):
        return Strokes(list(points[is_known]), layer.style, box)
    if not isinstance(layer, Band) and layer.style.marker:  # whole, even on the plot's edge
        is_inside = (np.abs(across - 0.5) < 0.5001) & (np.abs(up[0] - 0.5) < 0.5001)
        return Strokes([points[is_inside, 0]], layer.style)
    ends = np.flatnonzero(np.diff(is_known, prepend=False, append=False))
    runs = [points[start:end] for start, end in ends.reshape(-1, 2)]
    if isinstance(layer, Band):
        edges = [np.vstack([run[:, 0], run[::-1, 1]]) for run in runs]
        return Areas(edges, layer.colour, layer.opacity, box)
    return Strokes([run[:, 0] for run in runs], layer.style, box)
