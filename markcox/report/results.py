"""What a run hands to the report."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import polars as pl

from markcox.findings import Findings
from markcox.model.data.terms import Term, level_text
from markcox.privacy.counts import Published, publish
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
        return publish(self.findings, self.study.report.smallest_count, self.fit)

    @cached_property
    def wording(self) -> Wording:
        return Wording.of(self.study)

    @cached_property
    def supplementary(self) -> Table:
        return supplementary_table(self.fit.estimates, self.fit.terms, self.wording)

    @cached_property
    def shareable_extras(self) -> "InferenceResults":
        """The inference results, without what could reveal a small count.

        Neighbouring points of a curve differ by a few events, so its counts are dropped. So is the
        baseline hazard of a small stratum, in which each step is one subject's event.
        """
        extras, strata = self.extras, self.fit.settings.strata
        if extras.curve is not None:
            extras = replace(extras, curve=extras.curve.drop("events"))
        if extras.baseline_hazard is not None and strata:
            sizes = Counter(map(level_text, self.fit.data.table.subjects[strata]))
            large = [name for name, size in sizes.items() if size >= self.published.smallest]
            baselines = extras.baseline_hazard.filter(pl.col("stratum").is_in(large))
            extras = replace(extras, baseline_hazard=baselines)
        return extras

    @property
    def main_terms(self) -> list[Term]:
        """The main figure's covariates, which the study names or lists first."""
        by_name = {term.name: term for term in self.fit.terms}
        return [by_name[name] for name in self.study.report.plot or list(by_name)[:MAIN_COVARIATES]]

    @property
    def title(self) -> str:
        words = self.wording
        return self.study.report.title or f"{capital(words.event.many)}, by {words.mark.one}"

    @property
    def size(self) -> str:
        """Such as "11,492 patients with 28,310 refills"."""
        published, words = self.published, self.wording
        return (
            f"{published.subjects} {words.subject.many} with {published.events} {words.event.many}"
        )
