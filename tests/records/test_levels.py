"""A file read by the command line, and the same rows given to `markcox.fit`, are coded alike."""

import warnings

import numpy as np
import polars as pl
import pytest

import markcox

SPELLINGS = {
    "case and spaces": [["Open", "open", "OPEN "], ["Lap assist", "Lap  assist", "lapassist"]],
    "full stops": [["Lap", "Lap."], ["Open"], ["Conv.", "conv"]],
    "codes": [["1", "1.0"], ["2", "2.00"], ["2.5"], ["A"], ["B"], ["C"], ["D"], ["E"], ["F"]],
    "Unicode forms": [["M\u00e9tis", "Me\u0301tis"], ["Stra\u00dfe", "STRASSE"]],
    "yes and no": [["No", "n", "FALSE"], ["Yes", "Y", "true"]],
    "yes, no and more": [["No", "N"], ["Yes", "y"], ["Former"]],
    "female is not false": [["F"], ["N"]],
}


@pytest.mark.parametrize("role", ["covariate", "strata", "cluster"])
@pytest.mark.parametrize("kind", SPELLINGS)
def test_levels_are_merged_by_one_rule(registry, kind, role):
    level_of = {word: level for level, words in enumerate(SPELLINGS[kind]) for word in words}
    words = np.random.default_rng(0).choice(list(level_of), 201)
    gaps = markcox.simulate_gaps(200)
    gaps = gaps.with_columns(group=pl.Series(words).gather(gaps["subject"]))
    study = '[sources.gaps]\npath = "gaps.csv"\n[covariates]\nz = {}\ngroup = {}'
    from_file = registry.run(study, gaps=gaps.write_csv()).gaps
    truth = gaps.with_columns(pl.col("group").replace_strict(level_of).cast(pl.String))

    def z_row(table):
        asked = {} if role == "covariate" else {role: "group"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", markcox.FitWarning)
            fit = markcox.fit(table, ["z"] if asked else ["z", "group"], **asked)
        return fit.estimates.select("estimate", "std_error").row(0)

    assert z_row(gaps) == pytest.approx(z_row(truth), abs=1e-8)
    assert z_row(from_file) == pytest.approx(z_row(truth), abs=1e-8)
