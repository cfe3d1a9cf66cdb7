"""Figures as grids of equal panels.

We place each panel ourselves, which is several times quicker than Matplotlib's layout. It also lets
the report cut one drawing into its panels, so that they stack on a phone instead of shrinking.
"""

import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from io import BytesIO
from pathlib import Path
from threading import RLock
from typing import Any, Self
from xml.etree import ElementTree

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font_names
from matplotlib.lines import Line2D

from markcox.report.wording import printable

# Okabe and Ito's colours. Each series also has its own shape, for print in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_SHAPES = "os^Dvp"
_DASHES = ("-", "--", "-.", ":", (0, (6, 2)), (0, (3, 1, 1, 1, 1, 1)))
MOST_SERIES = len(_COLOURS)
MOST_PANELS = 24  # in a figure of chosen covariates
INK, GREY, PALE = "#1b2430", "#525d6b", "#eef1f5"

NARROW, BROAD = 3.5, 5.25  # a panel's width in inches: three, or two, to a row
_ROW_WIDTH, _PLOT_HEIGHT, _LINE = 10.5, 1.95, 0.165
_LEFT, _RIGHT, _BELOW, _ABOVE = 0.72, 0.16, 0.52, 0.12
_CHARACTERS_PER_INCH = 14.5  # of 8-point text
_CAVEAT_CHARACTERS_PER_INCH = 18
_OTHER_SCRIPTS = (
    "Noto Sans CJK JP",
    "Microsoft YaHei",
    "Yu Gothic",
    "Malgun Gothic",
    "PingFang SC",
)
_STYLE = {
    "font.size": 8,
    "text.parse_math": False,  # "$5 to $10" is a label, not a formula
    "text.color": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titley": 1.0,  # or each drawing measures every label to place a title
    "axes.linewidth": 0.7,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 6),
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
}
_settings_lock = RLock()  # Matplotlib's settings are shared by all threads


def colour(series: int) -> str:
    return _COLOURS[series % MOST_SERIES]


def point_style(series: int) -> dict[str, Any]:
    return {"color": colour(series), "marker": _SHAPES[series % MOST_SERIES], "linestyle": ""}


def line_style(series: int) -> dict[str, Any]:
    return {"color": colour(series), "linestyle": _DASHES[series % MOST_SERIES]}


@dataclass(frozen=True)
class Panel:
    title: str
    draw: Callable[[Axes], None]
    subtitle: str = ""
    legend: Sequence[tuple[str, dict[str, Any]]] = field(default_factory=list)  # label, style


@dataclass(frozen=True)
class Chart:
    name: str  # of its files
    caption: str
    panels: Sequence[Panel]
    width: float = NARROW
    caveats: tuple[str, ...] = ()

    def shortened(self) -> Self:
        """The chart with at most MOST_PANELS panels, since a covariate can have many levels."""
        if len(self.panels) <= MOST_PANELS:
            return self
        caption = f"{self.caption} Only the first {MOST_PANELS} panels are drawn."
        return replace(self, caption=caption, panels=self.panels[:MOST_PANELS])


class NotebookFigure(Figure):
    """Shows itself in a notebook without pyplot, which keeps every figure alive."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        with house_style():
            self.savefig(buffer, format="png")
        return buffer.getvalue()


@cache
def _fonts() -> list[str]:
    installed = set(get_font_names())
    return ["DejaVu Sans", *(name for name in _OTHER_SCRIPTS if name in installed), "sans-serif"]


@contextmanager
def house_style(name: str = "markcox") -> Iterator[None]:
    """The same look whatever the user's own settings. `name` keeps SVG ids stable and distinct."""
    style = {**_STYLE, "font.family": _fonts(), "svg.hashsalt": name}
    with _settings_lock, matplotlib.style.context(["default", style]), warnings.catch_warnings():
        # A character that no installed font has is a box in the PNG; the SVG keeps it as text.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def wrapped(text: str, characters: float, most_lines: int = 2) -> list[str]:
    return textwrap.wrap(printable(text), int(characters), max_lines=most_lines, placeholder="…")


def legend_columns(labels: Sequence[str], width: float = NARROW) -> int:
    longest = max(map(len, labels), default=0)
    return max(1, int((width - 0.4) * _CHARACTERS_PER_INCH // (longest + 5)))


class _Heading:
    """A panel's title, subtitle and legend, wrapped to its width."""

    def __init__(self, panel: Panel, width: float) -> None:
        room = (width - 0.25) * _CHARACTERS_PER_INCH
        self.title = wrapped(panel.title, 0.78 * room)
        self.subtitle = wrapped(panel.subtitle, room)
        self.labels = ["\n".join(wrapped(label, room - 4)) for label, _ in panel.legend]
        self.styles = [style for _, style in panel.legend]
        self.columns = legend_columns(self.labels, width)
        rows = -(-len(self.labels) // self.columns) + "".join(self.labels).count("\n")
        self.height = _LINE * (1.15 * len(self.title) + len(self.subtitle) + rows) + 0.14

    def draw(self, figure: Figure, axes: Axes, left: float, top: float) -> None:
        inches = figure.dpi_scale_trans
        for lines, size, style in (
            (self.title, 1.15, {"fontsize": 9.5, "weight": "bold"}),
            (self.subtitle, 1.0, {"color": GREY}),
        ):
            for line in lines:
                top -= size * _LINE
                axes.text(left, top + 0.04, line, transform=inches, **style)
        if self.labels:
            axes.legend(
                [Line2D([], [], **style) for style in self.styles],
                self.labels,
                ncols=self.columns,
                loc="upper left",
                bbox_to_anchor=(left, top - 0.02),
                bbox_transform=inches,
                frameon=False,
                borderpad=0,
                borderaxespad=0,
                labelspacing=0.35,
                columnspacing=1.2,
                handlelength=2 if self.styles[0].get("linestyle") else 0.8,
                handletextpad=0.4,
            )


def draw(chart: Chart) -> NotebookFigure:
    return _draw(chart)[0]


def _draw(chart: Chart) -> tuple[NotebookFigure, list[str]]:
    """The figure, and each panel's place in it as an SVG viewBox."""
    n_rows = -(-len(chart.panels) // round(_ROW_WIDTH / chart.width))
    per_row = -(-len(chart.panels) // n_rows)
    headings = [_Heading(panel, chart.width) for panel in chart.panels]
    heights = [
        _ABOVE + max(one.height for one in headings[k : k + per_row]) + _PLOT_HEIGHT + _BELOW
        for k in range(0, len(headings), per_row)
    ]
    width = per_row * chart.width
    room = (width - 0.2) * _CAVEAT_CHARACTERS_PER_INCH
    caveats = [line for caveat in chart.caveats for line in wrapped(caveat, room, 4)]
    height = sum(heights) + (0.13 + 0.12 * len(caveats)) * bool(caveats)
    places = []
    with house_style():
        figure = NotebookFigure(figsize=(width, height))
        for k, (panel, heading) in enumerate(zip(chart.panels, headings, strict=True)):
            row, column = divmod(k, per_row)
            left, top = column * chart.width, sum(heights[:row])
            box = (
                (left + _LEFT) / width,
                (height - top - heights[row] + _BELOW) / height,
                (chart.width - _LEFT - _RIGHT) / width,
                _PLOT_HEIGHT / height,
            )
            axes = figure.add_axes(box, gid=f"panel-{k}")
            axes.xaxis.set_label_coords(0.5, -0.27 / _PLOT_HEIGHT)
            axes.yaxis.set_label_coords(-0.53 / (chart.width - _LEFT - _RIGHT), 0.5)
            panel.draw(axes)
            heading.draw(figure, axes, left + 0.08, height - top - _ABOVE)
            places.append(" ".join(f"{72 * x:.1f}" for x in (left, top, chart.width, heights[row])))
        add_caveats(figure, caveats)
    return figure, places


def add_caveats(figure: Figure, lines: Sequence[str]) -> None:
    inches = figure.dpi_scale_trans
    figure.text(0.08, 0.08, "\n".join(lines), transform=inches, color=GREY, fontsize=7)


def save_figure(figure: Figure, stem: Path, vector_format: str) -> bytes:
    """Writes the PNG and the vector file, and returns the figure as SVG."""
    svg = BytesIO()
    with house_style(stem.name):
        figure.savefig(stem.with_suffix(".png"), dpi=200, pil_kwargs={"compress_level": 3})
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Date", "Creator"]))
        if vector_format == "pdf":
            figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
        else:
            stem.with_suffix(".svg").write_bytes(svg.getvalue())
    return svg.getvalue()


def save_chart(chart: Chart, folder: Path, vector_format: str) -> list[str]:
    """Writes the chart's files, and returns each panel as an <svg> element for one HTML page."""
    figure, places = _draw(chart)
    root = ElementTree.fromstring(save_figure(figure, folder / chart.name, vector_format))
    groups = {}
    for element in root.iter():  # HTML needs no namespaces, and its ids must be unique
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
        if element.tag == "g":
            groups[element.attrib.pop("id", None)] = element
    groups["panel-0"].extend(root.findall("defs[clipPath]"))
    panels = []
    for k, (panel, place) in enumerate(zip(chart.panels, places, strict=True)):
        label = printable(f"{panel.title}. {panel.subtitle}")
        svg = ElementTree.Element("svg", {"viewBox": place, "role": "img", "aria-label": label})
        svg.append(groups[f"panel-{k}"])
        panels.append(" ".join(ElementTree.tostring(svg, encoding="unicode").split()))
    return panels
