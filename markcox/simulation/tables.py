"""The paper's two simulation tables, with its figures beside ours."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from .scenario import Scenario
from .summary import summarise

SHOWN_MARKS = (0.1, 0.3, 0.5, 0.7, 0.9)
KEY = "The data are synthetic. Monte Carlo standard errors are in brackets."
_NAMES = {
    "bias": "bias",
    "coverage": "coverage",
    "empirical_sd": "empirical SD",
    "mean_se": "mean SE",
    "power": "power",
}


@dataclass(frozen=True)
class SimulationTable:
    file_stem: str
    title: str
    measures: tuple[str, ...]

    def frame(self, summary: pl.DataFrame) -> pl.DataFrame:
        """All nine marks, at full precision."""
        columns = [name for name in summary.columns if any(m in name for m in self.measures)]
        return summary.select("effect", "model", "mark", "truth", "replications", *columns)

    def rows(self, summary: pl.DataFrame) -> list[list[str]]:
        """The header, then the paper's five marks: ours (Monte Carlo error), and the paper's."""
        rows = [["Effect", "Model", "Measure", *(f"v = {mark}" for mark in SHOWN_MARKS)]]
        for cells in summary.filter(pl.col("mark").is_in(SHOWN_MARKS)).partition_by(
            "effect", "model"
        ):
            names = [cells["effect"][0], cells["model"][0]]
            for measure in self.measures:
                pairs = cells.select(measure, f"{measure}_mc_error").rows()
                ours = ["none" if x is None else f"{x:.3f} ({error:.3f})" for x, error in pairs]
                rows.append([*names, _NAMES[measure], *ours])
                names = ["", ""]
                paper = cells.get_column(f"paper_{measure}", default=None)
                if paper is not None and not paper.has_nulls():
                    rows.append([*names, "in the paper", *(f"{x:.3f}" for x in paper)])
        return rows

    def markdown(self, summary: pl.DataFrame) -> str:
        header, *body = self.rows(summary)
        lines = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *body))
        return f"## {self.title}\n\n" + "\n".join(lines) + "\n"


TABLES = (
    SimulationTable("bias_coverage", "Bias, and coverage of 95% intervals", ("bias", "coverage")),
    SimulationTable("sd_se", "Empirical SD, and mean standard error", ("empirical_sd", "mean_se")),
    SimulationTable("power", "Power of a two-sided 5% test of no effect", ("power",)),
)


def write_tables(
    scenarios: Sequence[Scenario], results: Sequence[pl.DataFrame], into: Path
) -> None:
    pairs = list(zip(scenarios, results, strict=True))
    summary = pl.concat(summarise(scenario, result) for scenario, result in pairs)
    summary.write_csv(into / "summary.csv")
    for table in TABLES:
        table.frame(summary).write_csv(into / f"{table.file_stem}.csv")
    text = "\n".join(["# Simulation\n", f"{KEY}\n", *(table.markdown(summary) for table in TABLES)])
    (into / "simulation.md").write_text(text, encoding="utf-8")
    pl.concat(
        result.select(pl.lit(scenario.name).alias("effect"), pl.all()) for scenario, result in pairs
    ).write_parquet(into / "replications.parquet")
