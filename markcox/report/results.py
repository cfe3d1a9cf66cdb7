"""What a run hands to the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..findings import Findings
from ..study import Study
from .counts import Published, publish
from .wording import Wording, capital

if TYPE_CHECKING:
    from ..model import Extras, Fit


@dataclass(frozen=True)
class RunResults:
    study: Study
    fit: "Fit"
    extras: "Extras"
    findings: Findings
    provenance: Mapping[str, Any] = field(default_factory=dict)  # the manifest
    changes: Sequence[str] | None = None  # sentences, with small counts already suppressed

    @cached_property
    def published(self) -> Published:
        return publish(self.findings, self.study.report.smallest_count, self.fit)

    @cached_property
    def wording(self) -> Wording:
        return Wording.of(self.study)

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
