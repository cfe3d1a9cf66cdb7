"""Writes everything that a run can share: report.html, and the files that its sections name."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import polars as pl

from markcox.helper import hand_over
from markcox.report.figures.chart import BROAD
from markcox.report.figures.drawing.save import Drawing, chart_drawing, load_fonts, sketch_drawing
from markcox.report.figures.drawing.sketch import Sketch
from markcox.report.formats.html import compile_templates, render
from markcox.report.formats.save import save_table
from markcox.report.formats.table import Table
from markcox.storage.frames import write_frame

from .blocks import Block, Charts, Heading, OutputFile
from .results import RunResults

FIGURES_FOLDER = "figures"


@dataclass(frozen=True)
class DrawnCharts:
    caption: str
    drawings: list[Callable[[], Drawing]]
    is_broad: bool

    @property
    def panels(self) -> list[str]:
        return [svg for drawing in self.drawings for svg in drawing().panels]


@dataclass(frozen=True)
class PageSection:
    heading: Heading | None  # the opening has none
    blocks: list[Block | DrawnCharts] = field(default_factory=list)


def warm_up() -> None:
    """Loads a report's templates, table writers and fonts, for a caller that is only waiting."""
    from . import sections  # noqa: F401
    from .formats import excel, word  # noqa: F401

    compile_templates()
    load_fonts()


def write_report(results: RunResults, into: Path) -> None:
    """A helper starts on the figures while the tables are written here, and then both draw."""
    from .sections import SECTIONS

    page = [PageSection(None)]
    drawings: list[Callable[[], Drawing]] = []
    writes: list[Callable[[], object]] = []

    def start(draw: Callable[..., Drawing], *figure: Any) -> Callable[[], Drawing]:
        work = partial(draw, *figure, results.study.report.vector_format)
        drawings.append(cache(hand_over(work, may_take_back=True)))
        return drawings[-1]

    for block in (block for section in SECTIONS for block in section(results)):
        match block:
            case Heading():
                page.append(PageSection(block))
            case OutputFile(name, Sketch() as sketch):
                start(sketch_drawing, name, sketch)
            case OutputFile(name, Table() as table):
                writes.append(partial(save_table, table, into / name))
            case OutputFile(name, pl.DataFrame() as frame):
                writes.append(partial(write_frame, frame, into / name))
            case OutputFile(name, str() as text):
                writes.append(partial((into / name).write_text, text, encoding="utf-8"))
            case Charts([first, *_] as charts):
                started = [start(chart_drawing, chart) for chart in charts]
                page[-1].blocks.append(DrawnCharts(first.caption, started, first.width == BROAD))
            case _ if not isinstance(block, Table) or block.rows:
                page[-1].blocks.append(block)
    for write in writes:
        write()
    (into / FIGURES_FOLDER).mkdir()
    for drawing in reversed(drawings):  # the helper takes them from the other end
        drawing().save(into / FIGURES_FOLDER)
    html = render("report", title=results.title, page=page, run=results, words=results.wording)
    (into / "report.html").write_text(html, encoding="utf-8")
