"""Writes everything that a run can share: report.html, and the files that its sections name."""

from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from markcox.report.formats.html import render
from markcox.report.formats.save import save_table
from markcox.report.formats.table import Table

from .blocks import Block, Charts, Heading, OutputFile
from .estimates_file import ESTIMATES_FILE, write_estimates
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


def write_report(results: RunResults, into: Path) -> None:
    from .sections import SECTIONS  # imports Matplotlib, which is slow

    write_estimates(results.fit.estimates, results.published, into / ESTIMATES_FILE)
    (into / FIGURES_FOLDER).mkdir()
    vector_format = results.study.report.vector_format
    page = [PageSection(None)]
    for block in (block for section in SECTIONS for block in section(results)):
        if isinstance(block, Heading):
            page.append(PageSection(block))
        elif isinstance(block, OutputFile):
            _write_file(block, into, vector_format)
        elif isinstance(block, Charts):
            page[-1].blocks.append(_draw(block, into, vector_format))
        elif not isinstance(block, Table) or block.rows:
            page[-1].blocks.append(block)
    html = render("report", title=results.title, page=page, run=results, words=results.wording)
    (into / "report.html").write_text(html, encoding="utf-8")


def _write_file(file: OutputFile, into: Path, vector_format: str) -> None:
    from markcox.report.figures.chart import save_figure

    match file.content:
        case Table():
            save_table(file.content, into / file.name)
        case pl.DataFrame():
            file.content.write_csv(into / file.name)
        case str():
            (into / file.name).write_text(file.content, encoding="utf-8")
        case figure:
            save_figure(figure, into / FIGURES_FOLDER / file.name, vector_format)


def _draw(block: Charts, into: Path, vector_format: str) -> DrawnCharts:
    from markcox.report.figures.chart import BROAD, save_chart

    folder, first = into / FIGURES_FOLDER, block.charts[0]
    panels = [svg for chart in block.charts for svg in save_chart(chart, folder, vector_format)]
    return DrawnCharts(first.caption, panels, first.width == BROAD)
