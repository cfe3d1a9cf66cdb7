"""Writes everything that a run can share."""

from pathlib import Path

from .estimates_file import ESTIMATES_FILE, write_estimates
from .results import RunResults
from .supplementary import supplementary_table
from .table import FORMATS


def write_report(results: RunResults, into: Path) -> None:
    fit = results.fit
    write_estimates(fit.estimates, results.published, into / ESTIMATES_FILE)
    table = supplementary_table(fit.estimates, fit.terms, results.wording)
    for suffix in FORMATS:
        table.save(into / f"supplementary_table.{suffix}")
