"""A study with the content of its inputs pinned: all that a run's results depend on."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from markcox import gaps
from markcox.flows import display, faults
from markcox.ingest.inputs import StageInputs, cohort_inputs, ingest_inputs
from markcox.storage.fingerprint import (
    InputFile,
    code_version,
    digest,
    read_inputs,
    require_unchanged,
)
from markcox.storage.manifest import Manifest, new_manifest
from markcox.study import Study

_CHANGE_NO_RESULT = ("gates", "duckdb")


@dataclass(frozen=True)
class RecordStage:
    name: str
    title: str
    inputs: Callable[[Study], StageInputs]
    run: Callable[..., None]


def _ingest(study: Study, into: Path) -> None:
    from markcox.ingest.stage import ingest

    ingest(study, into)


def _select_cohort(study: Study, ingested: Path, into: Path) -> None:
    from markcox.cohort.stage import select_cohort

    select_cohort(study, ingested, into)


RECORD_STAGES = (
    RecordStage("ingest", "Load the records", ingest_inputs, _ingest),
    RecordStage("cohort", "Select the cohort", cohort_inputs, _select_cohort),
    RecordStage("gaps", "Build the gap table", gaps.gap_inputs, gaps.build_gap_table),
)


@dataclass(frozen=True)
class PlannedStage:
    stage: RecordStage
    study: Study
    settings: dict[str, Any]
    files: tuple[InputFile, ...]

    @property
    def depends_on(self) -> list[Any]:
        return [self.settings, [(file.path, file.sha256) for file in self.files]]

    def run(self, *folders: Path) -> None:
        """A result, or a fault, counts only if the files were still the planned ones after it."""
        try:
            self.stage.run(self.study, *folders)
        except Exception:
            self._require_unchanged()
            raise
        self._require_unchanged()

    def _require_unchanged(self) -> None:
        require_unchanged(self.files, self.stage.inputs(self.study).files)


@dataclass(frozen=True)
class Plan:
    study: Study
    folder: Path  # which the study's paths are relative to
    stages: tuple[PlannedStage, ...]

    def manifest(self) -> Manifest:
        files = dict.fromkeys(file for stage in self.stages for file in stage.files)
        inputs = [
            {"path": self._plain(file.path), "sha256": file.sha256, "bytes": file.size}
            for file in files
        ]
        settings = self._plain(self.study.model_dump())
        decisive = {key: value for key, value in settings.items() if key not in _CHANGE_NO_RESULT}
        fingerprint = digest(code_version(), inputs, decisive)
        criteria = settings["cohort"]["criteria"]
        for name, condition in criteria.items():
            if "patient_id" in condition.casefold():  # such as a list of patients who opted out
                criteria[name] = "withheld, as it may name patients"
        return new_manifest() | {"fingerprint": fingerprint, "inputs": inputs, "settings": settings}

    def _plain(self, value: Any) -> Any:
        """As JSON, with paths relative to the study, so that the two can move together."""
        if isinstance(value, dict):
            return {str(key): self._plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self._plain(item) for item in value]
        if isinstance(value, Path):
            on_same_drive = value.anchor == self.folder.anchor
            return Path(os.path.relpath(value, self.folder) if on_same_drive else value).as_posix()
        return value.isoformat() if isinstance(value, date) else value


def make_plan(study: Study, path: Path, known: dict[Path, InputFile] | None = None) -> Plan:
    """Reads every input, other than those already in `known`, which it adds to."""
    known = {} if known is None else known
    # All of them first, so that a faulty set-up is reported before anything large is read.
    needs = [stage.inputs(study) for stage in RECORD_STAGES]
    if unread := [file for inputs in needs for file in inputs.files if file not in known]:
        with display.live(), display.step("Hash the inputs"):
            known |= faults.retrying(partial(read_inputs, unread), display.say)
    stages = (
        PlannedStage(stage, study, inputs.settings, tuple(known[file] for file in inputs.files))
        for stage, inputs in zip(RECORD_STAGES, needs, strict=True)
    )
    return Plan(study, path.absolute().parent, tuple(stages))
