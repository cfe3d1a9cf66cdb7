"""Writes each figure as a PNG and as a vector file."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Self

from markcox.report.figures.chart import Chart
from markcox.report.wording import printable

from .fonts import house_style
from .layout import ChartLayout
from .png import paint, png_file
from .sketch import Sketch
from .svg import svg_element, svg_file

_PICTURES_IN_MEMORY = 5


class FigureWriter:
    """As a context, waits for the PNGs, which are compressed while other work goes on."""

    def __init__(self, folder: Path, vector_format: str) -> None:
        self._folder, self._vector_format = folder, vector_format
        self._compressor = ThreadPoolExecutor(1)
        self._writing: deque[Future[int]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._compressor.shutdown()
        self._wait_for_all_but(0)

    def save_chart(self, chart: Chart) -> list[str]:
        """Returns each panel as an <svg> element, for one HTML page."""
        with house_style():
            layout = ChartLayout(chart)
            sketch, by_panel = layout.sketches()
            self._save(chart.name, sketch, chart)
        return [
            svg_element(
                shapes,
                placed.box,
                printable(f"{placed.panel.title}. {placed.panel.subtitle}"),
                f"{chart.name}-{k}",
            )
            for k, (placed, shapes) in enumerate(zip(layout.panels, by_panel, strict=True))
        ]

    def save_sketch(self, name: str, sketch: Sketch) -> None:
        with house_style():
            self._save(name, sketch)

    def _save(self, name: str, sketch: Sketch, chart: Chart | None = None) -> None:
        pixels, stem = paint(sketch), self._folder / name
        self._wait_for_all_but(_PICTURES_IN_MEMORY - 1)
        png = stem.with_suffix(".png")
        self._writing.append(self._compressor.submit(lambda: png.write_bytes(png_file(pixels))))
        if self._vector_format == "pdf":
            from .editable import draw, draw_sketch  # Matplotlib's axes are slow to import

            figure = draw(chart) if chart else draw_sketch(sketch)
            figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
        else:
            stem.with_suffix(".svg").write_text(svg_file(sketch), encoding="utf-8")

    def _wait_for_all_but(self, count: int) -> None:
        while len(self._writing) > count:
            self._writing.popleft().result()
