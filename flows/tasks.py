"""What each task does. All but the last few fill a cache entry, given as `into`."""

import shutil
import threading
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from markcox import report
from markcox.findings import Findings
from markcox.model.bandwidth.choice import choose_windows
from markcox.model.data.model_data import prepare
from markcox.model.fitted import FittedModel
from markcox.model.settings import ModelSettings
from markcox.model.solver.window_fit import Window, fit_window
from markcox.model.threads import single_threaded_blas
from markcox.pipeline.requests import run_requests
from markcox.releases import release
from markcox.storage.cache import Entry, save_value
from markcox.storage.files import PATIENT_LEVEL, make_private, remove_tree, write_json
from markcox.storage.manifest import Manifest
from markcox.study import Study

_drawing = threading.Lock()  # Matplotlib is not safe in threads, which Dask workers have


@dataclass(frozen=True)
class Fitted:
    """The entries that make up a fit."""

    settings: ModelSettings
    problem: Entry
    choice: Entry
    windows: tuple[Entry, ...]

    def load(self) -> "FittedModel":
        fits = [window.value() for window in self.windows]
        return FittedModel(self.problem.value(), self.settings, self.choice.value(), fits)


@dataclass(frozen=True)
class Analysis:
    study: Study
    records: tuple[Entry, ...]  # the last holds the gap table
    fitted: Fitted
    extras: Entry

    def describe(self) -> Manifest:
        """For the manifest: what the study left to the data or to defaults."""
        findings = Findings.load(self.records[-1].folder)
        used = {
            "data_end": findings.data_end and findings.data_end.isoformat(),
            "factor_set": findings.factor_set,
            "mark_range": self.fitted.problem.facts["mark_range"],
            "windows": [asdict(window) for window in self.fitted.choice.value().windows],
        }
        return {"used": used}

    def results(self, manifest: Manifest) -> "report.RunResults":
        return report.RunResults(
            study=self.study,
            fit=self.fitted.load(),
            extras=self.extras.value(),
            findings=Findings.load(self.records[-1].folder),
            provenance=manifest,
            changes=manifest.get("changes"),
        )


def prepare_problem(gaps: Entry, settings: ModelSettings, into: Path) -> dict[str, Any]:
    import polars as pl

    problem = prepare(pl.read_parquet(gaps.folder / "gaps.parquet", glob=False), settings)
    save_value(problem, into)
    return {
        "mark_range": [float(problem.scale.low), float(problem.scale.high)],
        "working_bytes": int(problem.working_bytes),
    }


def choose_bandwidths(problem: Entry, settings: ModelSettings, into: Path) -> None:
    with single_threaded_blas():
        save_value(choose_windows(problem.value(), settings), into)


def fit_one_window(problem: Entry, window: "Window", into: Path) -> None:
    save_value(fit_window(problem.value(), window), into)


def answer_requests(fitted: Fitted, study: Study, into: Path) -> None:
    save_value(run_requests(fitted.load(), study.inference, study.prediction), into)


def summarise_variant(analysis: Analysis, manifest: Manifest, into: Path) -> None:
    from markcox.report.comparison import summarise

    save_value(summarise(analysis.results(manifest)), into)


def write_results(analysis: Analysis, manifest: Manifest, staging: Path) -> dict[str, str]:
    """Stages every file of the output, and returns the Markdown for Prefect's artifacts."""
    from markcox.report.text.markdown import attrition_markdown, results_markdown

    results = analysis.results(manifest)
    with _drawing:
        report.write_report(results, _emptied(staging))
    private = make_private(staging / PATIENT_LEVEL)
    for stage in analysis.records:
        if (stage.folder / PATIENT_LEVEL).is_dir():
            shutil.copytree(stage.folder / PATIENT_LEVEL, private, dirs_exist_ok=True)
    for name in (release.GAPS, release.FINDINGS):
        shutil.copyfile(analysis.records[-1].folder / Path(name).name, staging / name)
    write_json(staging / release.COUNTS, asdict(results.fit.counts))
    return {"results": results_markdown(results), "attrition": attrition_markdown(results)}


def write_comparison(variants: dict[str, Entry], staging: Path) -> None:
    from markcox.report import comparison

    summaries = {name: entry.value() for name, entry in variants.items()}
    with _drawing:
        comparison.write_comparison(summaries, _emptied(staging))


def _emptied(staging: Path) -> Path:
    """A retried task must not meet its own leavings."""
    remove_tree(staging)
    staging.mkdir()
    return staging
