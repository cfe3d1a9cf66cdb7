"""Interactions, splines and subject weights."""

import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from markcox import InputError
from markcox.model import status

METHODS = ["marginal", "rates", "conditional"]
SETTINGS = {"mark_range": (0, 100), "bandwidth": 0.25}
# Each case of tests/data/coxph/terms.R.
CASES = {
    "weights": {"covariates": ["z", "age", "group"], "weights": "weight"},
    "interactions": {"covariates": [], "formula": "z * group + payer * age"},
    "splines": {
        "covariates": ["z"],
        "formula": "spline(age, knots=[35, 45, 55, 65]) * payer",
        "weights": "weight",
    },
    "changing": {"covariates": [], "formula": "z * previous_gap", "weights": "weight"},
}


@pytest.fixture(scope="module")
def table(data_folder):
    gaps = pl.read_csv(data_folder / "coxph/gaps.csv").rename({"days": "gap", "heaped": "mark"})
    return gaps.with_columns(weight=0.5 + pl.col("subject") % 7 * (1 + pl.col("z")))


def as_r_names_them(result):
    name = pl.concat_str("covariate", "level", ignore_nulls=True)
    names = {"payer:agepublic": "payerpublic:age"}
    frames = [result.estimates.with_columns(term=name.replace(names))]
    if result.settings.interactions:
        within = result.subgroups(None if "previous_gap" in result.data.changing else {"age": [60]})
        frames.append(within.with_columns(term=name + " where " + pl.col("subgroup")))
    if any(term.spline for term in result.terms):
        value = pl.col("value").cast(pl.String).str.strip_suffix(".0")
        along = result.splines({"age": [28, 51.5]})
        frames.append(along.with_columns(term=pl.format("age {} where {}", value, "subgroup")))
    return pl.concat(frame.select("mark", "term", "estimate", "std_error") for frame in frames)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(
    ("case", "method"),
    [(c, m) for c in CASES for m in METHODS if (c, m) != ("changing", "marginal")],
)
def test_against_coxph(fit, table, data_folder, case, method, degree):
    result = fit(table, marks=[52], method=method, degree=degree, **CASES[case], **SETTINGS)
    wanted = pl.read_csv(data_folder / "coxph/terms.csv").cast({"mark": float})
    wanted = wanted.filter(case=case, method=method, degree=degree)
    both = wanted.join(as_r_names_them(result), on=["mark", "term"], nulls_equal=True)
    assert both.height == wanted.height > 0
    for name in ("estimate", "std_error"):
        assert both[f"{name}_right"].to_list() == pytest.approx(both[name].to_list(), abs=1e-6)


def test_subgroups_and_tests_do_not_depend_on_the_reference(fit, table):
    fits = [
        fit(table, [], [30, 70], formula="payer * group", reference={"group": level}, **SETTINGS)
        for level in "ac"
    ]
    assert_frame_equal(*(one.subgroups().filter(covariate="payer") for one in fits), abs_tol=1e-7)
    first, second = (one.tests().filter(covariate="payer")["p_value"].to_list() for one in fits)
    assert first == pytest.approx(second, abs=0.08)  # the scores agree to first order


def test_an_empty_subgroup_leaves_the_others_their_ratios(fit, table):
    silent = (pl.col("group") == "a") & (pl.col("payer") == "public")
    thinned = table.with_columns(mark=pl.when(~silent).then("mark"))
    found = fit(thinned, [], [50], formula="payer * group", **SETTINGS)
    assert found.estimates["status"][0] == status.EMPTY_SUBGROUP
    ours = found.subgroups().filter(mark=50, covariate="payer")
    assert ours["status"].to_list() == [status.EMPTY_SUBGROUP, status.OK, status.OK]
    without = fit(
        table.filter(~silent).with_columns(cell=pl.col("group") + pl.col("payer")),
        ["cell"], [50], reference={"cell": "bprivate"}, **SETTINGS,
    ).estimates.filter(mark=50, level="bpublic")  # fmt: skip
    for name in ("estimate", "std_error"):
        assert ours[name][1] == pytest.approx(without[name][0], abs=1e-6)


def test_few_events_in_a_cell_are_flagged_though_its_levels_have_many(fit, table):
    is_cell = (pl.col("group") == "a") & (pl.col("payer") == "private")
    found = fit(table.filter(~is_cell | (pl.col("subject") < 50)), [], formula="payer * group")
    assert set(found.estimates["status"]) == {status.FEW_EVENTS}
    within = found.subgroups().filter(covariate="payer")["status"]
    assert within.to_list() == [status.FEW_EVENTS, status.OK, status.OK]


def test_three_covariates_and_a_single_level(fit, table):
    found = fit(table, [], formula="z * payer * group").subgroups().filter(covariate="z")
    cells = table.with_columns(cell=pl.format("{}{}{}", "z", "payer", "group"))
    wanted = fit(cells, ["cell"], reference={"cell": "0publicc"}).estimates.filter(level="1publicc")
    ours = found.filter(subgroup="payer = public, group = c")
    assert ours["estimate"][0] == pytest.approx(wanted["estimate"][0], abs=1e-7)

    alone = table.filter(payer="public")
    crossed = fit(alone, [], formula="z * payer").estimates
    assert crossed["status"].to_list() == [status.OK, status.CONSTANT, status.CONSTANT]
    assert crossed["estimate"][0] == pytest.approx(fit(alone, ["z"]).estimates["estimate"][0])


def test_a_splines_reference_changes_no_comparison(fit, table):
    usual = fit(table, [], formula="spline(age, df=4)")
    moved = fit(table, [], formula="spline(age, df=4, reference=18.5)")
    quantiles = np.quantile(table.unique("subject")["age"], [0.05, 0.275, 0.5, 0.725, 0.95])
    assert usual.terms[0].spline.knots == tuple(quantiles.round())
    first, second = (one.splines({"age": [18.5, 70]}) for one in (usual, moved))
    assert second["estimate"].to_list() == pytest.approx([0, first["estimate"].diff()[1]], abs=1e-7)
    assert second["status"][0] == status.REFERENCE
    assert table["age"].min() < usual.splines()["value"].min()


@pytest.mark.parametrize("method", METHODS)
def test_predictions_and_checks_equal_those_of_columns_made_by_hand(fit, table, method):
    by_hand = table.with_columns(both=pl.col("z") * pl.col("age"))
    ours = fit(table, [], [50], formula="z * age", method=method, **SETTINGS)
    plain = fit(by_hand, ["z", "age", "both"], [50], method=method, **SETTINGS)
    profile = {"z": 1, "age": 60}
    for name in ["expected", "mark_density"] + ["predict"] * (method != "rates"):
        wanted = getattr(plain, name)(profile | {"both": 60}, [10, 20])
        assert_frame_equal(getattr(ours, name)(profile, [10, 20]), wanted)
    assert_frame_equal(ours.check_gaps(), plain.check_gaps())
    for name in ("curve", "check_hazards", "total_mark_ratios"):
        assert_frame_equal(*(getattr(one, name)().drop("covariate") for one in (ours, plain)))


def test_totals_keep_the_knots_and_leave_out_interactions_with_history(fit, table):
    found = fit(table, [], formula="z * previous_gap + spline(age)", method="conditional")
    wanted = found.estimates.filter(pl.col("covariate").is_in(["z", "age"]))["covariate", "level"]
    assert_frame_equal(found.total_mark_ratios()["covariate", "level"], wanted)


def test_first_gaps_are_a_subgroup_of_their_own(fit, table):
    found = fit(
        table, [], formula="z * previous_gap", cuts={"previous_gap": [10]}, method="conditional"
    )
    ours = found.subgroups().filter(subgroup="previous_gap = No earlier event")
    wanted = fit(table, ["z"], first_gap_only=True).estimates
    assert_frame_equal(ours["estimate", "std_error"], wanted["estimate", "std_error"])


@pytest.mark.parametrize("name", ["body mass", "it's (x)", "a:b", "1", "class", ".", "é\\n", "_0_"])
def test_odd_names(fit, table, name):
    found = fit(table.rename({"age": name}), [], formula=f"z * spline(`{name}`, df=2)")
    wanted = fit(table, [], formula="z * spline(age, df=2)")
    assert found.estimates["estimate"].to_list() == wanted.estimates["estimate"].to_list()


@pytest.mark.parametrize(
    "formula",
    ["{{open('{0}', 'w')}}", "open('{0}', 'w')", "spline(age, df=open('{0}', 'w'))",
     "spline(open('{0}', 'w'))", "__import__('os').mkdir('{0}')", "I(age ** 2)"],
)  # fmt: skip
def test_a_formula_runs_no_code(fit, table, tmp_path, formula):
    with pytest.raises(InputError, match="formula: "):
        fit(table, ["z"], formula=formula.format(tmp_path / "made"))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("gap ~ z", "right-hand side"),
        ("z +", "cannot be read"),
        (".", "cannot be read"),
        ("", "no terms"),
        ("z:group", "needs z in the model"),
        ("ns(age, 3)", "only function is a natural spline"),
        ("spline(age, df=1)", "df must be"),
        ("spline(age, knots=[50, 40, 60])", "each above"),
        ("spline(age) + spline(age, df=4)", "two different splines"),
        ("spline(group)", "needs numbers"),
        ("spline(z)", "too few distinct values"),
        ("z * agee", "Did you mean 'age'"),
        ("(z + age + group) ** 99", "so many covariates"),
    ],
)
def test_faulty_formulas(fit, table, formula, message):
    with pytest.raises(InputError, match=message):
        fit(table, [], formula=formula)


def test_a_fit_without_a_formula_does_not_import_formulaic():
    program = (
        "import sys, markcox, markcox.study\n"
        "markcox.fit(markcox.simulate_gaps(200), ['z'])\n"
        "assert not {'formulaic', 'pandas'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def every_result(result):
    profile = {"z": 1}
    frames = [result.estimates, result.tests(), result.curve(3), result.check_hazards()]
    return [*frames, result.check_gaps(), result.expected(profile, [20], cuts=[50])]


@pytest.mark.parametrize("method", METHODS)
def test_the_scale_of_weights_does_not_matter(fit, table, method):
    table = table.with_columns(died=(pl.col("event") == 0) & (pl.col("subject") % 4 == 0))
    small, large = (
        fit(
            table.with_columns(pl.col("weight") * scale),
            ["z", "group"], [30, 70], weights="weight", method=method, cluster="surgeon",
            **SETTINGS,
        )
        for scale in (2.0**-600, 2.0**600)
    )  # fmt: skip
    for first, second in zip(every_result(small), every_result(large), strict=True):
        assert_frame_equal(first, second)


@pytest.mark.parametrize("method", METHODS)
def test_a_whole_weight_is_that_many_copies_in_one_cluster(fit, table, method):
    table = table.with_columns(
        weight=1 + pl.col("subject") % 3 * pl.col("z"),
        died=(pl.col("event") == 0) & (pl.col("subject") % 4 == 0),
        person=pl.col("subject"),
    )
    copies = pl.concat(
        table.filter(pl.col("weight") > k).with_columns(pl.col("subject") + 1000 * k)
        for k in range(3)
    )
    shared = {"method": method, "cluster": "person", **SETTINGS}
    ours = fit(table, ["z", "age"], [50], weights="weight", **shared)
    wanted = fit(copies, ["z", "age"], [50], **shared)
    assert_frame_equal(ours.estimates.drop("events"), wanted.estimates.drop("events"))
    profile = {"z": 1, "age": 60}
    assert_frame_equal(ours.expected(profile, [10, 30]), wanted.expected(profile, [10, 30]))
    assert_frame_equal(ours.total_mark_ratios(), wanted.total_mark_ratios())
    alive = [
        fit(gaps.drop("died"), ["z"], [50], **shared, **more).check_gaps()["hazard_ratio"]
        for gaps, more in ((table, {"weights": "weight"}), (copies, {}))
    ]
    assert alive[0].to_list()[2:] == pytest.approx(alive[1].to_list()[2:])


def test_zero_weights_are_left_out_and_counted(fit, table):
    zeroed = table.with_columns(weight=pl.col("weight") * (pl.col("subject") > 25))
    found = fit(zeroed, ["z"], weights="weight")
    wanted = fit(table.filter(pl.col("subject") > 25), ["z"], weights="weight")
    assert_frame_equal(found.estimates, wanted.estimates)
    assert (found.counts.zero_weights, found.counts.subjects_dropped) == (25, 0)
    assert "25 subjects have a weight of 0" in str(found.warnings[0])


def test_very_uneven_weights_get_a_warning(fit, table):
    codes = [
        {note.code for note in fit(gaps, ["z"], weights="weight").warnings}
        for gaps in (table, table.with_columns(weight=1.05 ** pl.col("subject")))
    ]
    assert ["uneven_weights" in found for found in codes] == [False, True]


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (pl.col("subject") - 2, "row 1.*negative"),
        (pl.when(pl.col("subject") > 1).then(1), "row 1.*empty"),
        (pl.lit(float("nan")), "empty"),
        (pl.lit(float("inf")), "infinite"),
        (pl.col("gap"), "changes within a subject. A subject has one weight"),
        (pl.lit(0), "every value of weight is 0"),
        (pl.lit("1"), "Convert it to numbers"),
    ],
)
@pytest.mark.parametrize("settings", [{}, {"method": "rates"}, {"first_gap_only": True}])
def test_faulty_weights(fit, table, weight, message, settings):
    with pytest.raises(InputError, match=message):
        fit(table.with_columns(weight=weight), ["z"], weights="weight", **settings)
