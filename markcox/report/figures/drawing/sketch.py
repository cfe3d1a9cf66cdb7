"""A picture as plain shapes. Places are in points, from the top left corner."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from markcox.report.figures.plot import GREY, INK, Style

Box = tuple[float, float, float, float]  # left, top, width and height
CAVEAT_LINE = 8.6


@dataclass(frozen=True)
class Strokes:
    """Lines, or points if the style has a marker. Each run has a row of x and y for each point."""

    runs: Sequence[np.ndarray]
    style: Style
    clip: Box | None = None


@dataclass(frozen=True)
class Areas:
    runs: Sequence[np.ndarray]
    colour: str
    opacity: float = 1
    clip: Box | None = None


@dataclass(frozen=True)
class Lettering:
    x: float
    y: float  # of the baseline
    text: str
    anchor: Literal["start", "middle", "end"] = "start"
    size: float = 8
    colour: str = INK
    is_bold: bool = False
    is_upright: bool = False  # read from the bottom up


Shape = Strokes | Areas | Lettering


@dataclass(frozen=True)
class Sketch:
    width: float
    height: float
    shapes: Sequence[Shape]


def outline(box: Box) -> np.ndarray:
    left, top, width, height = box
    right, bottom = left + width, top + height
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom), (left, top)])


def caveat_shapes(lines: Sequence[str], height: float) -> list[Shape]:
    """At the foot of a sketch of this height."""
    return [
        Lettering(6, height - 6 - CAVEAT_LINE * (len(lines) - k), line, size=7, colour=GREY)
        for k, line in enumerate(lines, 1)
    ]
