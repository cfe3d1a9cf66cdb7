"""Writes everything that a run can share."""

from pathlib import Path

import polars as pl

from markcox.report.formats.html import render
from markcox.report.formats.save import FORMATS, save_table

from .estimates_file import ESTIMATES_FILE, write_estimates
from .results import RunResults

FIGURES_FOLDER = "figures"


def write_report(results: RunResults, into: Path) -> None:
    from .page import Page

    write_estimates(results.fit.estimates, results.published, into / ESTIMATES_FILE)
    for name, frame in _frames(results).items():
        if frame is not None:
            frame.write_csv(into / f"{name}.csv")
    (into / FIGURES_FOLDER).mkdir()
    page = Page(results, into / FIGURES_FOLDER)
    for suffix in FORMATS:
        save_table(page.supplementary, into / f"supplementary_table.{suffix}")
        save_table(page.descriptive, into / f"descriptive_table.{suffix}")
    for name, table in {"attrition": page.attrition, **page.quality}.items():
        save_table(table, into / f"{name}.csv")
    (into / "methods.txt").write_text("\n\n".join(page.methods) + "\n", encoding="utf-8")
    html = render("report", title=results.title, page=page, run=results, words=results.wording)
    (into / "report.html").write_text(html, encoding="utf-8")


def _frames(results: RunResults) -> dict[str, pl.DataFrame | None]:
    extras = results.shareable_extras
    return {
        "bandwidth_criterion": results.fit.bandwidth_criterion,
        "tests": extras.tests,
        "curve": extras.curve,
        "contrasts": extras.contrasts,
        "hazards_check": extras.hazards_check,
        "prediction": extras.probabilities,
        "incidence": extras.incidence,
        "mark_density": extras.mark_density,
        "baseline_hazard": extras.baseline_hazard,
    }
