"""Results in sentences. Only adjusted p-values single a covariate out."""

from functools import partial

import polars as pl

from markcox.model.data.terms import level_text
from markcox.model.settings import Level
from markcox.model.status import OK
from markcox.report.formats.table import Row, Table
from markcox.report.results import RunResults
from markcox.report.tables.supplementary import indexed, ratio_cells, ratio_columns, ratio_notes
from markcox.report.wording import Wording, listed


def _rejected(results: RunResults, hypothesis: str) -> list[str]:
    """The covariates for which the hypothesis is rejected."""
    if results.extras.tests is None:
        return []
    rejected = pl.col("p_adjusted") < results.wording.alpha
    return results.extras.tests.filter(rejected, hypothesis=hypothesis)["covariate"].to_list()


def highlights(results: RunResults) -> list[str]:
    tests, words = results.extras.tests, results.wording
    if tests is None:
        return []
    varying, mark = _rejected(results, "constant"), words.mark.one
    steady = [name for name in _rejected(results, "no_effect") if name not in varying]
    sentences = []
    if varying:
        sentences.append(f"The association differs by {mark} for {_names(varying, words)}.")
    elif tests.filter(hypothesis="constant")["p_adjusted"].is_not_null().any():
        sentences.append(f"No covariate's association clearly differs by {mark}.")
    if steady:
        sentences.append(
            f"There is an association, with no clear difference by {mark}, for "
            f"{_names(steady, words)}."
        )
    return sentences


def _names(covariates: list[str], words: Wording) -> str:
    return listed(f"“{words.label(name)}”" for name in covariates)


def highlights_table(results: RunResults) -> Table | None:
    """For each covariate that varies, the level whose change is largest relative to its error."""
    words, fit = results.wording, results.fit
    if not (varying := _rejected(results, "constant")):
        return None
    marks = (min(fit.settings.marks), max(fit.settings.marks), None)
    found = indexed(fit.estimates, "covariate", "level", "mark")

    def change(name: str, level: str | None) -> float:
        low, high = (found[name, level, mark] for mark in marks[:2])
        if low["status"] != OK or high["status"] != OK:
            return -1
        return abs(high["estimate"] - low["estimate"]) / (high["std_error"] + low["std_error"])

    rows = []
    for term in (term for term in fit.terms if term.name in varying):
        level = max(term.compared_levels, key=partial(change, term.name))
        cells = [c for mark in marks for c in ratio_cells(found[term.name, level, mark], words)]
        label = words.coefficient(term.name, level)
        rows.append(Row(label, tuple(cells), detail=words.baseline(term)))
    return Table(
        title=f"The clearest change in each covariate that differs by {words.mark.one}",
        stub="Covariate",
        columns=tuple(column[1:] for column in ratio_columns(marks, words)),
        rows=tuple(rows),
        notes=ratio_notes(words),
    )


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
        f"{listed(map(words.at, doubtful))}. Read those {words.ratio_name}s as averages over "
        + ("follow-up." if words.method == "rates" else "the gap.")
    )
