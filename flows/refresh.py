"""Adds a release to a store, if anything changed and no gate objects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from markcox.errors import InputError
from markcox.flows.execution import Executor
from markcox.flows.faults import until_sources_settle
from markcox.flows.plan import Plan, make_plan
from markcox.model.settings import ModelSettings
from markcox.releases.release import Release, verified
from markcox.releases.store import LATEST, Store
from markcox.storage.cache import Cache
from markcox.storage.manifest import Manifest, is_whole, read_manifest
from markcox.storage.output import Output
from markcox.study import Study, load_study

if TYPE_CHECKING:
    from markcox.flows.tasks import Analysis

# Calls a body with an executor, whose workers must see the given folder. It is not called, and
# so no server is started, when there is nothing to do.
Launcher = Callable[[Callable[[Executor], None], Path], None]


def refresh_store(
    path: Path, folder: Path, launch: Launcher, say: Callable[[str], None], accept: bool = False
) -> None:
    study, store = load_study(path), Store(folder)

    def attempt(workplace: Output) -> None:
        plan, previous = make_plan(study, path), store.latest()
        manifest = plan.manifest() | {"previous": previous.name if previous else None}
        if previous and previous.manifest["fingerprint"] == manifest["fingerprint"]:
            for name in previous.manifest["files"]:
                verified(previous, name)
            store.drop_held(say)
            say(f"Nothing has changed since release {previous.name}.")
            return
        _check_held(store, manifest, accept)
        launch(
            _Candidate(plan, manifest, store, previous, workplace, accept).run, workplace.scratch
        )

    # The inputs are read under the lock, or a refresh that waited could publish older data.
    with store.writing(say) as workplace:
        until_sources_settle(partial(attempt, workplace), say)


def _check_held(store: Store, manifest: Manifest, accept: bool) -> None:
    """What is held is not made again, and only what is held, and so was seen, can be accepted."""
    held = read_manifest(store.held)
    if held is None or any(held[key] != manifest[key] for key in ("fingerprint", "previous")):
        if accept:
            raise InputError(
                "--accept: no release is held back for these inputs and settings. Refresh without "
                "it, and inspect the result if it is held."
            )
    elif not accept and held["settings"] == manifest["settings"] and is_whole(store.held, held):
        raise _held_back(store, held["gates_failed"])


def _held_back(store: Store, reasons: list[str]) -> InputError:
    return InputError(
        "The release is held back.\n"
        + "".join(f"- {reason}\n" for reason in reasons)
        + f"Inspect {store.held / 'report.html'}. To publish it as it is, refresh with --accept."
    )


@dataclass(frozen=True)
class _Candidate:
    plan: Plan
    manifest: Manifest
    store: Store
    previous: Release | None
    workplace: Output
    accept: bool

    def run(self, executor: Executor) -> None:
        # Imported here, so that a refresh with nothing to do stays quick.
        from markcox.flows.pipeline import Pipeline

        name = self.store.folder.name
        with Cache(self.store.cache) as cache:
            pipeline = Pipeline(executor, cache, self.plan)
            analysis = pipeline.analyse(_pinned(self.plan.study, self.previous))
            manifest = self._judged(analysis)
            is_held = "release" not in manifest
            pipeline.report(analysis, manifest, self.workplace.staging, name + "-held" * is_held)
            if is_held:
                self.store.hold(self.workplace, manifest, executor.say)
            else:
                self.store.add(self.workplace, manifest)
        if is_held:
            raise _held_back(self.store, manifest["gates_failed"])
        self.store.drop_held(executor.say)
        for sentence in manifest["changes"]:
            executor.say(sentence)
        latest = self.store.folder / LATEST
        executor.say(f"Published release {manifest['release']}. Open {latest / 'report.html'}.")

    def _judged(self, analysis: "Analysis") -> Manifest:
        """The manifest, with what changed; and with a release's name, unless a gate objects."""
        from markcox.releases.changes import describe_changes, published_counts
        from markcox.releases.gates import failed_gates

        results = analysis.results(self.manifest)
        manifest = self.manifest | analysis.describe() | {"counts": published_counts(results)}
        reasons = failed_gates(results, self.previous)
        if self.accept or not reasons:
            manifest["release"] = self.store.next_name()
        verdict = "Accepted despite a gate" if self.accept else "Held back"
        changes = [f"{verdict}: {reason}" for reason in reasons]
        changes += describe_changes(self.previous, manifest, results.fit.estimates)
        return manifest | {"gates_failed": reasons, "changes": changes}


def _pinned(study: Study, previous: Release | None) -> ModelSettings:
    """Unless the study gives a range of marks, each release hands its own to the next."""
    settings = study.model_settings()
    if settings.mark_range is not None or previous is None:
        return settings
    try:
        return replace(settings, mark_range=tuple(previous.manifest["used"]["mark_range"]))
    except InputError as error:
        raise InputError(
            f"{error} The range was pinned by an earlier release; set range under [marks] to "
            "change it."
        ) from None
