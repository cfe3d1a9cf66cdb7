"""Results in sentences. Only adjusted p-values single a covariate out."""

import polars as pl

from ..model.settings import Level
from ..model.status import OK
from ..model.terms import level_text
from .results import RunResults
from .supplementary import Record, ratio_cells
from .wording import Wording, listed

MOST_EXAMPLES = 8


def highlights(results: RunResults) -> list[str]:
    tests, words = results.extras.tests, results.wording
    if tests is None or tests["p_adjusted"].is_null().all():
        return []
    clear = tests.filter(pl.col("p_adjusted") < words.alpha)

    def found(hypothesis: str) -> list[str]:
        return clear.filter(hypothesis=hypothesis)["covariate"].to_list()

    varying, mark = found("constant"), words.mark.one
    steady = [name for name in found("no_effect") if name not in varying]
    sentences = []
    if varying:
        sentences.append(f"The association differs by {mark} for {_names(varying, words)}.")
    elif tests.filter(hypothesis="constant")["p_adjusted"].is_not_null().any():
        sentences.append(f"No covariate's association clearly differs by {mark}.")
    plotted = [term.name for term in results.main_terms]
    for name in sorted(varying, key=lambda name: name not in plotted)[:MOST_EXAMPLES]:
        sentences += _example(name, results)
    if steady:
        sentences.append(
            f"There is an association, with no clear difference by {mark}, for "
            f"{_names(steady, words)}."
        )
    return sentences


def _names(covariates: list[str], words: Wording) -> str:
    return listed(f"“{words.label(name)}”" for name in covariates)


def _example(name: str, results: RunResults) -> list[str]:
    """The covariate's level that moves most surely between the lowest mark and the highest."""
    words, fit = results.wording, results.fit
    term = next(term for term in fit.terms if term.name == name)
    firm = fit.estimates.filter(covariate=name, status=OK).drop_nulls("mark").sort("mark")
    ends = [(one.row(0, named=True), one.row(-1, named=True)) for one in firm.partition_by("level")]

    def change(pair: tuple[Record, Record]) -> float:
        low, high = pair
        return abs(high["estimate"] - low["estimate"]) / (high["std_error"] + low["std_error"])

    if not any(map(change, ends)):
        return []
    pair = max(ends, key=change)
    low, high = (
        f"{' '.join(cell.text for cell in ratio_cells(end, words))} at {words.at(end['mark'])}"
        for end in pair
    )
    label = words.coefficient(name, pair[0]["level"])
    return [f"{label} ({words.baseline(term)}). The hazard ratio is {low}, and {high}."]


def profile_sentences(results: RunResults) -> list[str]:
    words, prediction = results.wording, results.study.prediction
    terms = {term.name: term for term in results.fit.terms}

    def setting(name: str, value: Level) -> str:
        level = terms[name].level_of(value) if name in terms else None
        return words.coefficient(name, level or level_text(value))

    return [
        f"{profile}. {'; '.join(setting(*one) for one in given.items()) or 'Nothing is set'}."
        for profile, given in (prediction.profiles if prediction else {}).items()
    ]


def hazards_verdict(check: pl.DataFrame, words: Wording) -> str:
    """From each model's overall test, with Bonferroni's allowance for the number of models."""
    overall = check.filter(pl.col("covariate").is_null()).drop_nulls("p_value")
    if overall.is_empty():
        return "There were too few events to check it."
    doubtful = overall.filter(pl.col("p_value") < words.alpha / len(overall))["mark"]
    if doubtful.is_empty():
        return "Allowing for the number of models, there is no clear evidence against it."
    return (
        f"Allowing for the number of models, there is evidence against it at "
        f"{listed(map(words.at, doubtful))}. Read those hazard ratios as averages over the gap."
    )
