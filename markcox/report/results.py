"""What a run hands to the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import polars as pl

from markcox.findings import Findings
from markcox.model.data.terms import Term
from markcox.model.settings import DIED
from markcox.privacy.baselines import on_small_baselines, small_baselines
from markcox.privacy.counts import Published, publish, without_stacked_counts
from markcox.privacy.rates import shareable_assessment, shareable_expected
from markcox.report.formats.table import Table
from markcox.report.tables.supplementary import supplementary_table
from markcox.study import Study

from .wording import Wording, capital

if TYPE_CHECKING:
    from markcox.model.fitted import FittedModel
    from markcox.model.inference_results import InferenceResults

MAIN_COVARIATES = 6


@dataclass(frozen=True)
class RunResults:
    study: Study
    fit: "FittedModel"
    extras: "InferenceResults"
    findings: Findings
    provenance: Mapping[str, Any] = field(default_factory=dict)  # the manifest
    changes: Sequence[str] | None = None  # sentences, with small counts already suppressed

    @cached_property
    def published(self) -> Published:
        findings = self.findings
        if self.study.model.imputation:
            findings = without_stacked_counts(findings)
        rules = self.study.report
        return publish(findings, rules.smallest_count, self.fit, rules.round_counts)

    @cached_property
    def wording(self) -> Wording:
        return Wording.of(self.study).for_fit(self.fit)

    @property
    def estimates(self) -> pl.DataFrame:
        """The fit's, with `events` as it is published, or null where it is hidden."""
        estimates, counts = self.fit.estimates, self.published.window_events
        events = [counts[mark].exact for mark in estimates["mark"]]
        return estimates.with_columns(events=pl.Series(events, dtype=pl.Int64))

    @cached_property
    def supplementary(self) -> Table:
        return supplementary_table(self.fit.estimates, self.fit.terms, self.wording)

    @cached_property
    def shareable_extras(self) -> "InferenceResults":
        """The inference results, without what could reveal a small count.

        Neighbouring points of a curve differ by a few events, so its counts are dropped. So is the
        baseline hazard of a small stratum, in which each step is one subject's event, and the
        predictions that rest on it. Results of the rates model are withheld where they would stand
        for a small count.
        """
        extras = self.extras
        if extras.curve is not None:
            extras = replace(extras, curve=extras.curve.drop("events"))
        if extras.baseline_hazard is not None:
            small = small_baselines(self.fit.data, self.published.smallest)
            baselines = extras.baseline_hazard.filter(
                ~pl.col("stratum").is_in(small).fill_null(False)
            )
            extras = replace(extras, baseline_hazard=baselines)
        for name in ("probabilities", "incidence", "mark_density") * bool(self.withheld_profiles):
            if (rows := getattr(extras, name)) is not None:
                shown = rows.filter(~pl.col("profile").is_in(self.withheld_profiles))
                change: dict[str, Any] = {name: shown if shown.height else None}
                extras = replace(extras, **change)
        if extras.expected is not None and self.study.prediction:
            profiles, smallest = self.study.prediction.profiles, self.published.smallest
            expected = shareable_expected(extras.expected, self.fit.data, profiles, smallest)
            extras = replace(extras, expected=expected)
        if extras.assessment is not None:
            assessment = shareable_assessment(extras.assessment, self.published.smallest)
            extras = replace(extras, assessment=assessment)
        return extras

    @cached_property
    def withheld_profiles(self) -> list[str]:
        profiles = self.study.prediction.profiles if self.study.prediction else {}
        return on_small_baselines(self.fit.data, profiles, self.published.smallest)

    @property
    def main_terms(self) -> list[Term]:
        """The main figure's covariates, which the study names or lists first."""
        by_name = {term.name: term for term in self.fit.terms}
        return [by_name[name] for name in self.study.report.plot or list(by_name)[:MAIN_COVARIATES]]

    @property
    def has_deaths(self) -> bool:
        gaps = self.fit.data.table.gaps
        return DIED in gaps.columns and gaps[DIED].any()

    @property
    def title(self) -> str:
        words = self.wording
        return self.study.report.title or f"{capital(words.event.many)}, by {words.mark.one}"

    @property
    def size(self) -> str:
        """Such as "11,492 patients with 28,310 refills"."""
        published, words = self.published, self.wording
        about = "about " * (published.rounding > 1)
        return (
            f"{about}{published.subjects} {words.subject.many} with {published.events} "
            f"{words.event.many}"
        )
