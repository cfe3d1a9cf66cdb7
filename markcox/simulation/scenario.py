"""One simulation setting, and its replications."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import polars as pl

from markcox.api.fit import fit_gaps
from markcox.model.settings import Covariate, ModelSettings

from .generator import check_design, simulate_gaps

MARKS = tuple(tenth / 10 for tenth in range(1, 10))
MARK_SPECIFIC = "mark-specific"
NON_MARK_SPECIFIC = "non-mark-specific"


@dataclass(frozen=True)
class Scenario:
    effect: tuple[float, ...]  # beta(v), as a polynomial from the constant up
    bandwidth: float | str | Mapping[str, float]
    n: int = 1000
    baseline: float = 0.3
    censoring: float = 3.0
    correlation: float = 0.25
    degree: int = 0

    def __post_init__(self) -> None:
        check_design(self.n, self.effect, self.baseline, self.censoring, self.correlation)
        self.model_settings(seed=0)

    @property
    def name(self) -> str:
        """Such as "-0.5 - 1.5v^2"."""
        powers = ["", "v", *(f"v^{power}" for power in range(2, len(self.effect)))]
        terms = [
            f"{size:g}{power}" for size, power in zip(self.effect, powers, strict=False) if size
        ]
        return " + ".join(terms).replace("+ -", "- ") or "0"

    def model_settings(self, seed: int) -> ModelSettings:
        return ModelSettings(
            (Covariate("z"),),
            MARKS,
            mark_range=(0, 1),
            bandwidth=self.bandwidth,
            degree=self.degree,
            seed=seed,
        )

    def has_data_of(self, other: "Scenario") -> bool:
        return replace(self, bandwidth=other.bandwidth, degree=other.degree) == other


# The paper's text asks for "about 1,000 events" in a window and 25% censoring. Its tables come
# from 20% of the observed events, and from follow-up that is uniform on (0, 3).
PAPER_SCENARIOS = (
    Scenario((-0.5, 0.5), {"share": 0.2}),
    Scenario((-0.5, -1.5), "imse"),
    Scenario((-0.5, 0, 0.5), {"share": 0.2}),
    Scenario((-0.5, 0, -1.5), "imse"),
)


def replicate(scenario: Scenario, seed: int, replications: range) -> pl.DataFrame:
    """Each replication has a seed of its own, so the number of workers changes nothing."""
    frames = []
    for replication in replications:
        gaps = simulate_gaps(
            scenario.n,
            effect=scenario.effect,
            baseline=scenario.baseline,
            censoring=scenario.censoring,
            correlation=scenario.correlation,
            seed=[seed, replication],
        )
        fit = fit_gaps(gaps, scenario.model_settings(seed + replication))
        kept = fit.estimates.select("mark", "bandwidth", "estimate", "std_error")
        frames.append(
            kept.insert_column(0, pl.Series("replication", [replication + 1] * kept.height))
        )
    return pl.concat(frames)
