"""The tables of tests: of each covariate, of trends, and of groups of covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
import polars as pl

from markcox.errors import InputError, did_you_mean
from markcox.model import status
from markcox.model.data.design import Design
from markcox.model.data.model_data import ModelData
from markcox.model.threads import map_on_cores, single_threaded_blas

from .draws import NullDraws
from .evidence import Evidence
from .joint import Joint
from .score_tests import Outcome, ScoreTest
from .scores import term_scores

_HYPOTHESES = ("no_effect", "constant")
_SIGNS = {"increasing": 1, "decreasing": -1}
_NO_MARKS = Outcome(None, None, 0, status.TOO_FEW_MARKS)
_SCHEMA = {
    "hypothesis": pl.String,
    "statistic": pl.Float64,
    "p_value": pl.Float64,
    "marks": pl.Int64,
    "status": pl.String,
}


def tests_frame(
    data: ModelData, joint: Joint, trends: Sequence[Mapping[str, Any]], seed: int
) -> pl.DataFrame:
    design = data.design
    asked = [(trend_column(design, trend), trend["direction"]) for trend in trends]
    with single_threaded_blas():
        evidence, draws = Evidence(data, joint, seed), NullDraws(data, seed)
    trend_outcomes = dict.fromkeys(asked, _NO_MARKS)

    def test(term: int) -> tuple[Outcome, Outcome]:
        if evidence.marks == 0:
            return _NO_MARKS, _NO_MARKS
        scorers = [s for t in design.with_interactions([term]) for s in term_scores(evidence, t)]
        none, constant = (
            ScoreTest(evidence, [one.under(hypothesis) for one in scorers], draws)
            for hypothesis in _HYPOTHESES
        )
        for column, direction in asked:
            if design.term_of_column[column] == term:
                trend_outcomes[column, direction] = constant.trend(column, _SIGNS[direction])
        return none.over_marks(about_a_constant=False), constant.over_marks(about_a_constant=True)

    outcomes = map_on_cores(test, range(len(design.terms)), data.working_bytes)
    rows: list[tuple[Any, ...]] = [
        (term.name, None, hypothesis, *astuple(outcome))
        for term, pair in zip(design.terms, outcomes, strict=True)
        for hypothesis, outcome in zip(_HYPOTHESES, pair, strict=True)
    ]
    rows += [(*design.columns[one[0]], one[1], *astuple(trend_outcomes[one])) for one in asked]
    return _adjusted_frame(rows, ["covariate", "level"])


def joint_tests_frame(
    data: ModelData,
    groups: Mapping[str, Sequence[int]],
    overall: Joint,
    marked: Joint | None,
    seed: int,
) -> pl.DataFrame:
    """`groups` holds the places of each group's terms. `overall` is the non-mark-specific model."""
    models = [(overall, ["no_overall_effect"]), *([(marked, _HYPOTHESES)] if marked else [])]
    rows: list[tuple[Any, ...]] = []
    with single_threaded_blas():
        draws = NullDraws(data, seed)
        evidences = [Evidence(data, joint, seed) for joint, _ in models]
        for name, named in groups.items():
            terms = data.design.with_interactions(named)
            for evidence, (_, hypotheses) in zip(evidences, models, strict=True):
                scorers = [one for t in terms if evidence.marks for one in term_scores(evidence, t)]
                for hypothesis in hypotheses:
                    outcome = _NO_MARKS
                    if scorers:
                        test = ScoreTest(
                            evidence, [one.under(hypothesis) for one in scorers], draws
                        )
                        outcome = test.over_marks(about_a_constant=hypothesis == "constant")
                    rows.append((name, hypothesis, *astuple(outcome)))
    is_marked = pl.col("hypothesis").is_in(_HYPOTHESES)
    return _adjusted_frame(rows, ["group"]).with_columns(marks=pl.when(is_marked).then("marks"))


def _adjusted_frame(rows: list[tuple[Any, ...]], names: list[str]) -> pl.DataFrame:
    schema = dict.fromkeys(names, pl.String) | _SCHEMA
    return with_adjusted(pl.DataFrame(rows, schema=schema, orient="row"))


def with_adjusted(frame: pl.DataFrame) -> pl.DataFrame:
    family = pl.col("hypothesis").replace({"decreasing": "increasing"})
    adjusted = pl.col("p_value").map_batches(_holm, pl.Float64).over(family)
    place = frame.columns.index("p_value") + 1
    return frame.insert_column(place, frame.select(p_adjusted=adjusted).to_series())


def _holm(p_values: pl.Series) -> pl.Series:
    """Holm's step-down adjustment. A test that could not be made does not count."""
    raw = p_values.to_numpy()
    order = np.argsort(raw)[: p_values.count()]
    adjusted = np.full(len(raw), np.nan)
    adjusted[order] = np.maximum.accumulate(raw[order] * np.arange(len(order), 0, -1))
    return pl.Series(np.minimum(adjusted, 1), nan_to_null=True)


def trend_column(design: Design, trend: Mapping[str, Any]) -> int:
    if (
        not isinstance(trend, Mapping)
        or trend.get("direction") not in ("increasing", "decreasing")
        or not set(trend) <= {"covariate", "level", "direction"}
    ):
        raise InputError(
            'trends: each needs a covariate, a direction ("increasing" or "decreasing"), and a '
            "level if the covariate has more than two."
        )
    terms = {term.name: term for term in design.terms}
    name = str(trend.get("covariate"))
    if name not in terms:
        raise InputError(f"trends: '{name}' is not a covariate.{did_you_mean(name, terms)}")
    compared, given = terms[name].compared_levels, trend.get("level")
    if given is None and len(compared) == 1:
        return design.columns.index((name, compared[0]))
    level = None if given is None else terms[name].level_of(given)
    if level is None or level not in compared:
        cure = (
            "a level other than its reference" if terms[name].levels else "nothing: it is a number"
        )
        raise InputError(f"trends: for '{name}', set level to {cure}.")
    return design.columns.index((name, level))
