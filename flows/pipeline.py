"""The order of stages, for check, run, refresh and batch alike.

A stage's key covers the content that it reads, not how that content came about. So a change that
leaves the gap table as it was refits nothing.
"""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from markcox.flows import tasks
from markcox.flows.execution import Executor
from markcox.flows.plan import Plan
from markcox.model.settings import ModelSettings
from markcox.storage.cache import Cache, Entry, Filler, build_entry, cache_key
from markcox.storage.manifest import Manifest

_NOT_IN_PROBLEM = ("marks", "bandwidth", "bandwidth_grid", "confidence")


class Pipeline:
    def __init__(self, executor: Executor, cache: Cache, plan: Plan) -> None:
        self._executor = executor
        self._cache = cache
        self._plan = plan

    def records(self, stages: int | None = None) -> tuple[Entry, ...]:
        """Load the records, select the cohort, build the gap table; or only the first `stages`."""
        done: list[Entry] = []
        for planned in self._plan.stages[:stages]:
            before = done[-1:]
            key = cache_key(planned.stage.name, planned.depends_on, [e.digests for e in before])
            done.append(
                self._cached(planned.stage.title, key, planned.run, *(e.folder for e in before))
            )
        return tuple(done)

    def problem(self, gaps: Entry, settings: ModelSettings) -> Entry:
        key = cache_key("problem", _problem_identity(gaps, settings))
        return self._cached("Prepare the model", key, tasks.prepare_problem, gaps, settings)

    def analyse(self, settings: ModelSettings | None = None) -> tasks.Analysis:
        study = self._plan.study
        settings = settings or study.model_settings()
        records = self.records()
        problem = self.problem(records[-1], settings)
        # From here the range is explicit, so fits made before it was pinned are found after.
        settings = replace(settings, mark_range=tuple(problem.facts["mark_range"]))
        identity = _problem_identity(records[-1], settings)
        key = cache_key("bandwidths", identity, asdict(settings))
        choice = self._cached("Choose bandwidths", key, tasks.choose_bandwidths, problem, settings)
        fitted = tasks.Fitted(settings, problem, choice, self._fit(problem, identity, choice))
        asked = study.model_dump(include={"inference", "prediction"})
        key = cache_key("extras", identity, asdict(settings), asked)
        extras = self._cached("Test and predict", key, tasks.answer_requests, fitted, study)
        return tasks.Analysis(study, records, fitted, extras)

    def report(
        self, analysis: tasks.Analysis, manifest: Manifest, staging: Path, name: str
    ) -> None:
        """Stages the output. `name` keeps this study's artifacts apart from others'."""
        shown = self._executor.call(
            "Write the report", tasks.write_results, analysis, manifest, staging
        )
        for kind, markdown in shown.items():
            self._executor.artifact(f"markcox-{name}-{kind}", markdown)

    def summary(self, analysis: tasks.Analysis, manifest: Manifest) -> Entry:
        """What a batch's comparison needs of this variant."""
        key = cache_key("summary", manifest["fingerprint"])
        return self._cached("Summarise", key, tasks.summarise_variant, analysis, manifest)

    def _fit(self, problem: Entry, identity: list[Any], choice: Entry) -> tuple[Entry, ...]:
        found: dict[str, Entry] = {}
        to_fit = {}
        windows = {_fit_title(window.mark): window for window in choice.value().windows}
        for title, window in windows.items():
            key = cache_key("fit", identity, asdict(window))
            if entry := self._cache.find(key):
                found[title] = entry
            else:
                to_fit[title] = (
                    self._cache.folder / key,
                    partial(tasks.fit_one_window, problem, window),
                )
        if found:
            self._executor.say(f"Fit the models: {len(found)} of {len(windows)} unchanged", "dim")
        found |= self._executor.map(
            "Fit the models", _build, to_fit, bytes_each=problem.facts["working_bytes"]
        )
        return tuple(found[title] for title in windows)

    def _cached(self, title: str, key: str, fill: Callable[..., Any], *arguments: Any) -> Entry:
        with self._cache.turn(key):
            if entry := self._cache.find(key):
                self._executor.say(f"{title}: unchanged", "dim")
                return entry
            place = self._cache.folder / key
            return self._executor.call(title, build_entry, place, partial(fill, *arguments))


def _build(order: tuple[Path, Filler]) -> Entry:
    return build_entry(*order)


def _fit_title(mark: float | None) -> str:
    if mark is None:
        return "Fit the non-mark-specific model"
    return f"Fit at mark {str(float(mark)).removesuffix('.0')}"


def _problem_identity(gaps: Entry, settings: ModelSettings) -> list[Any]:
    used = {key: value for key, value in asdict(settings).items() if key not in _NOT_IN_PROBLEM}
    return [gaps.digests["gaps.parquet"], used]
