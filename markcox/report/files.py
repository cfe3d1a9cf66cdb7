"""Writes everything that a run can share: report.html, and the files that its sections name."""

from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from markcox.report.figures.chart import BROAD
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
    panels: list[str]  # <svg> elements
    is_broad: bool


@dataclass(frozen=True)
class PageSection:
    heading: Heading | None  # the opening has none
    blocks: list[Block | DrawnCharts] = field(default_factory=list)


def warm_up() -> None:
    """Loads the libraries, fonts and templates of a report, for a caller that is only waiting."""
    from . import sections  # noqa: F401
    from .figures.drawing import fonts, save  # noqa: F401
    from .formats import excel, word  # noqa: F401

    compile_templates()
    with fonts.house_style():
        for is_bold in (False, True):
            fonts.typeset("0", 8, is_bold)


def write_report(results: RunResults, into: Path) -> None:
    from .figures.drawing.save import FigureWriter  # imports Matplotlib, which is slow
    from .sections import SECTIONS

    (into / FIGURES_FOLDER).mkdir()
    page = [PageSection(None)]
    with FigureWriter(into / FIGURES_FOLDER, results.study.report.vector_format) as figures:
        for block in (block for section in SECTIONS for block in section(results)):
            match block:
                case Heading():
                    page.append(PageSection(block))
                case OutputFile(name, Sketch() as sketch):
                    figures.save_sketch(name, sketch)
                case OutputFile(name, Table() as table):
                    save_table(table, into / name)
                case OutputFile(name, pl.DataFrame() as frame):
                    write_frame(frame, into / name)
                case OutputFile(name, str() as text):
                    (into / name).write_text(text, encoding="utf-8")
                case Charts([first, *_] as charts):
                    panels = [svg for chart in charts for svg in figures.save_chart(chart)]
                    page[-1].blocks.append(DrawnCharts(first.caption, panels, first.width == BROAD))
                case _ if not isinstance(block, Table) or block.rows:
                    page[-1].blocks.append(block)
        html = render("report", title=results.title, page=page, run=results, words=results.wording)
        (into / "report.html").write_text(html, encoding="utf-8")
