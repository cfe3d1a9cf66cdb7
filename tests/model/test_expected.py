"""Expected events and total marks, held to a plain reading of their formulas."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.special import ndtri, stdtrit

from markcox import InputError

IS_LAST = pl.col("subject").is_last_distinct()
DAYS, CUT = [6, 25], 0.5


def with_deaths(gaps, one_in=2):
    return gaps.with_columns(died=IS_LAST & (pl.col("subject") % one_in == 0))


class PlainExpectation:
    """Subjects x days arrays, with a weight for each subject that can be nudged."""

    def __init__(self, gaps, names, strata, weighs_unknown):
        rows = gaps.with_columns(day=pl.col("gap").cum_sum().over("subject").cast(int))
        last, self.events = rows.filter(IS_LAST), rows.filter(event=1)
        self.z = last.select(names).to_numpy()
        self.stratum = last[strata].to_numpy() if strata else np.zeros(last.height, dtype=int)
        self.days = np.arange(last["day"].max() + 1)
        self.at_risk = last["day"].to_numpy()[:, None] >= self.days
        self.deaths = (last["day"].to_numpy()[:, None] == self.days) * last["died"].to_numpy()[
            :, None
        ]
        self.weighs_unknown = weighs_unknown

    def by_day(self, weight):
        table = np.zeros(self.at_risk.shape)
        np.add.at(table, (self.events["subject"] - 1, self.events["day"]), weight)
        return table

    def jumps(self, counts, w, profile):
        """The profile's daily rate in the first stratum."""
        b, counts = np.zeros(self.z.shape[1]), counts * w[:, None]
        z, members = self.z - profile, np.eye(self.stratum.max() + 1)[self.stratum].T
        for _ in range(7):
            risk = self.at_risk * (w * np.exp(z @ b))[:, None]
            totals, failing = members @ risk + 1e-300, members @ counts
            expected = (risk * (failing / totals)[self.stratum]).sum(axis=1)
            means = np.einsum("sn,nt,np->stp", members, risk, z) / totals[:, :, None]
            information = (z.T * expected) @ z - np.einsum("st,stp,stq->pq", failing, means, means)
            b += np.linalg.solve(information, (counts.sum(axis=1) - expected) @ z)
        return (failing / totals)[0]

    def values(self, w, profile):
        """Days x measures x (overall, below the cut, from the cut), flattened."""
        alive = np.cumprod(np.append(1, 1 - self.jumps(self.deaths, w, profile)))[:-1]

        def total(weight):
            return np.cumsum(alive * self.jumps(self.by_day(weight), w, profile))[DAYS]

        mark = self.events["mark"].to_numpy()
        known = 1.0 * ~np.isnan(mark)
        unknown = [total(1 - known)] if not known.all() and not self.weighs_unknown else []
        for z in (0, 1) if self.weighs_unknown else ():
            group = (self.events["z"] == z).to_numpy()
            known[group] /= np.average(known[group], weights=w[self.events["subject"] - 1][group])
        found, dose = [], known * np.nan_to_num(mark)
        for overall, weight, rest in ((np.ones(len(mark)), known, unknown), (dose, dose, [])):
            parts = [total(weight * (mark < CUT)), total(weight * (mark >= CUT))]
            found += [whole := total(overall), *(whole * p / sum(parts + rest) for p in parts)]
        return np.array(found).T.ravel()


@pytest.mark.parametrize(
    "options",
    [{}, {"strata": "site", "cluster": "surgeon"}, {"unknown_mark_model": ["z"]}],
    ids=["plain", "strata and clusters", "weights"],
)
def test_values_and_their_variance(fit, make_gaps, options):
    """A cluster's influence is the derivative of the whole procedure in its weight."""
    gaps = with_deaths(make_gaps(48, seed=5)).with_columns(
        pl.col("site") % 2,
        pl.col("age") / 10,
        mark=pl.when(pl.int_range(pl.len()) % 5 > 0).then("mark"),
    )
    plain = PlainExpectation(
        gaps, ["z", "age"], options.get("strata"), "unknown_mark_model" in options
    )
    cluster = gaps.filter(IS_LAST)[options.get("cluster", "subject")].to_numpy()
    estimate = plain.values(np.ones(48), [1, 5.5])
    nudged = [plain.values(1 + 1e-6 * (cluster == c), [1, 5.5]) for c in np.unique(cluster)]
    error = np.linalg.norm((nudged - estimate) / 1e-6, axis=0)

    profile = {"z": 1, "age": 5.5} | ({"site": 0} if "strata" in options else {})
    found = fit(gaps, ["z", "age"], **options).expected(profile, DAYS, cuts=[CUT])
    assert found["estimate"].to_numpy() == pytest.approx(estimate, rel=1e-7)
    on_log_scale = np.log(found["conf_high"] / found["estimate"]).to_numpy() / ndtri(0.975)
    if "cluster" in options:  # widened as by a jackknife, and by Student's t
        share = np.unique(cluster, return_counts=True)[1][:, None] / 48
        error = np.linalg.norm((nudged - estimate) / 1e-6 / (1 - share), axis=0)
        widening = on_log_scale[0] / (error / estimate)[0]
        assert stdtrit(7, 0.975) < widening * ndtri(0.975) < stdtrit(4, 0.975)
        error *= widening
    assert on_log_scale == pytest.approx(error / estimate, rel=1e-4)
    assert found.select("day", "measure", "mark_low", "mark_high").rows()[2:4] == [
        (6, "events", CUT, None),
        (6, "total_mark", None, None),
    ]


def test_with_equal_follow_up_it_is_the_groups_mean(fit, make_gaps):
    """Deaths end follow-up, and still the mean is over all who started."""
    gaps = make_gaps(200).with_columns(stop=pl.col("gap").cum_sum().over("subject"))
    gaps = gaps.with_columns(died=IS_LAST & (pl.col("stop") <= 30))
    twin = gaps.with_columns(subject=-pl.col("subject"), z=1 - pl.col("z"))
    found = fit(pl.concat([gaps, twin]), ["z"]).expected({"z": 1}, [30])
    early = gaps.filter(pl.col("stop") <= 30, event=1)
    assert found["estimate"].to_list() == pytest.approx(
        [early.height / 200, early["mark"].sum() / 200]
    )


def test_the_ratio_of_totals_weights_each_event_by_its_mark(fit, plain, gaps, assert_agrees):
    model = plain(gaps, ["z", "age"], method="rates")
    model.k *= gaps["mark"].fill_null(0).to_numpy()
    assert_agrees(fit(gaps, ["z", "age"]).total_mark_ratios(), model.solve())


def test_any_method_gives_the_values_for_covariates_at_the_start(fit, gaps):
    gaps = with_deaths(gaps).with_columns(later=pl.col("age") + pl.col("gap").shift().fill_null(0))
    gaps = gaps.with_columns(first=pl.col("later").first().over("subject"))
    wanted = fit(gaps, ["z", "first"]).expected({"z": 1}, DAYS)
    for method in ("rates", "conditional"):
        result = fit(gaps, ["z", "later", "previous_gap"], method=method)
        assert_frame_equal(result.expected({"z": 1}, DAYS), wanted)
        assert result.total_mark_ratios()["covariate"].to_list() == ["z", "later"]
        with pytest.raises(InputError, match="previous_gap is not yet known"):
            result.expected({"previous_gap": 3}, DAYS)


def test_statuses(fit, gaps):
    def statuses(table, profile, day=10):
        found = fit(table, ["z", "group"]).expected(profile, [day], cuts=[CUT])
        return found.select(pl.col("status").str.head(12), pl.col("estimate") > 0).rows()

    in_c = pl.col("group") == "c"
    only_low = gaps.with_columns(mark=pl.when(in_c).then(pl.col("mark") / 2).otherwise("mark"))
    assert statuses(only_low, {"group": "c"})[:3] == [("ok", True)] * 2 + [("no such even", False)]
    assert statuses(only_low, {"group": "b"}) == [("ok", True)] * 6
    no_events = gaps.filter(~in_c | (pl.col("event") == 0))
    assert statuses(no_events, {"group": "c"}) == [("no such even", None)] * 6
    assert statuses(gaps, {}, day=1000) == [("past the lon", None)] * 6
    assert statuses(with_deaths(gaps, one_in=60), {}) == [("too few deat", True)] * 6
    unknown = gaps.with_columns(mark=pl.when(pl.col("subject") > 9).then("mark"))
    assert statuses(unknown, {}) == [("ok", True)] + [("leaves out t", True)] * 5
    negative = gaps.with_columns(pl.col("mark") - 0.1)
    assert statuses(negative, {}) == [("ok", True)] * 3 + [("a total need", None)] * 3


def test_a_profile_that_the_data_cannot_speak_for_gets_no_value(fit, gaps):
    result = fit(gaps.with_columns(twin="z"), ["z", "twin"])
    alone = fit(gaps, ["z"]).expected({"z": 1}, DAYS)
    assert_frame_equal(result.expected({"z": 1, "twin": 1}, DAYS), alone)
    assert result.expected({"z": 1, "twin": 0}, DAYS)["estimate"].is_null().all()


def test_a_group_without_deaths_survives(fit, gaps):
    dying = with_deaths(gaps).with_columns(pl.col("died") & (pl.col("z") == 1))
    with_them, without = (fit(table, ["z"]) for table in (dying, gaps))
    assert_frame_equal(with_them.expected({"z": 0}, DAYS), without.expected({"z": 0}, DAYS))
    lower, higher = (one.expected({"z": 1}, DAYS)["estimate"] for one in (with_them, without))
    assert (lower < higher).all()


@pytest.mark.parametrize("died", [pl.col("event"), pl.lit("no"), pl.when(pl.col("z") == 1).then(1)])
def test_an_unclear_died_column_stops_only_expected_values(fit, gaps, died):
    result = fit(gaps.with_columns(died=died), ["z"])
    with pytest.raises(InputError, match=r"row \d+, died: write 1 on the last row"):
        result.expected({}, DAYS)


@pytest.mark.parametrize("names", [["z"], ["z", "died"]])
def test_deaths_may_be_marked_on_all_of_a_subjects_rows(fit, gaps, names):
    marked = gaps.with_columns(died=pl.col("subject") % 2 == 0)
    found = fit(marked.to_pandas(), names).expected({}, DAYS)
    same = with_deaths(gaps).with_columns(fixed=marked["died"])
    assert_frame_equal(found, fit(same, ["z", "fixed"][: len(names)]).expected({}, DAYS))
