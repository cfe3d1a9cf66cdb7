"""A chart as a Matplotlib figure, with ordinary axes in the data's units."""

from io import BytesIO
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.transforms import Affine2D

from markcox.report.figures.chart import Chart
from markcox.report.figures.plot import DOWN, GREY, PALE, UP, WHITE, Band, Bars, Plot, Style
from markcox.report.wording import printable

from .fonts import house_style, marker_name
from .layout import X_LABEL, Y_LABEL, ChartLayout
from .png import joined
from .sketch import Areas, Lettering, Sketch

_SIDES = {"start": "left", "middle": "center", "end": "right"}


class NotebookFigure(Figure):
    """Shows itself in a notebook without pyplot, which keeps every figure alive."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        with house_style():
            self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw(chart: Chart) -> NotebookFigure:
    with house_style():
        layout = ChartLayout(chart)
        headings = [shape for placed in layout.panels for shape in placed.heading]
        figure = draw_sketch(Sketch(layout.width, layout.height, headings + layout.caveats))
        for placed in layout.panels:
            left, top, width, height = placed.plot_box
            axes = figure.add_axes(
                (
                    left / layout.width,
                    1 - (top + height) / layout.height,
                    width / layout.width,
                    height / layout.height,
                )
            )
            axes.xaxis.set_label_coords(0.5, (6 - X_LABEL) / height)
            axes.yaxis.set_label_coords((2 - Y_LABEL) / width, 0.5)
            _fill(axes, placed.panel.plot)
    return figure


def draw_sketch(sketch: Sketch) -> NotebookFigure:
    figure = NotebookFigure(figsize=(sketch.width / 72, sketch.height / 72))
    to_figure = Affine2D().scale(1 / sketch.width, -1 / sketch.height).translate(0, 1)
    place = to_figure + figure.transFigure
    for shape in sketch.shapes:
        if isinstance(shape, Lettering):
            figure.text(
                shape.x,
                shape.y,
                shape.text,
                transform=place,
                ha=_SIDES[shape.anchor],
                size=shape.size,
                color=shape.colour,
                weight="bold" if shape.is_bold else "normal",
            )
        elif isinstance(shape, Areas):
            figure.add_artist(PathPatch(joined(shape), fc=shape.colour, lw=0, transform=place))
        else:
            for run in shape.runs:
                figure.add_artist(Line2D(*run.T, transform=place, **_settings(shape.style)))
    return figure


def _fill(axes: Axes, plot: Plot) -> None:
    for layer in plot.layers:
        if isinstance(layer, Band):
            edges = layer.x, layer.low, layer.high
            axes.fill_between(*edges, color=layer.colour, alpha=layer.opacity, linewidth=0)
        elif isinstance(layer, Bars):
            style = layer.style
            axes.vlines(layer.x, layer.low, layer.high, color=style.colour, linewidth=style.width)
        else:
            is_arrow = layer.style.marker in (UP, DOWN)
            axes.plot(layer.x, layer.y, clip_on=not is_arrow, **_settings(layer.style))
    if plot.shaded:
        axes.axvspan(*plot.shaded, color=PALE, linewidth=0, zorder=0)
    if plot.note:
        axes.text(0.5, 0.7, plot.note, transform=axes.transAxes, ha="center", color=GREY)
    for letter, axis, drawn in (("x", plot.x, axes.xaxis), ("y", plot.y, axes.yaxis)):
        if axis.is_log:
            axes.set(**{f"{letter}scale": "log"})
        axes.set(**{f"{letter}lim": (axis.low, axis.high)})
        drawn.set_ticks(list(axis.ticks), list(axis.ticks.values()))
        drawn.set_label_text(printable(axis.label))
    axes.minorticks_off()


def _settings(style: Style) -> dict[str, Any]:
    if style.marker:
        return {
            "color": style.colour,
            "linestyle": "",
            "marker": marker_name(style.marker),
            "markersize": style.size,
            "markerfacecolor": WHITE if style.is_hollow else style.colour,
        }
    dashes = (0, style.dash) if style.dash else "-"
    return {
        "color": style.colour,
        "linewidth": style.width,
        "linestyle": dashes,
        "alpha": style.opacity,
    }
