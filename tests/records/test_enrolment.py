"""Look-back and follow-up must lie in one span of continuous enrolment."""

import random
from datetime import date, timedelta
from itertools import pairwise

import pytest

SOURCE = 'sources.enrolment.path = "enrolment.csv"\n'
LAST_DAY = 355
EDGES = [-800, -366, -365, -364, -40, -33, -32, -31, -1, 0, 1, 4, 5, 6, 7, 8, 20, 30, 500]


def day(number):
    return "" if number is None else date(2019, 1, 10) + timedelta(number)


def files(spans, in_surgeries=False):
    """Each patient has surgery and a fill on day 0, and a refill on day 20."""
    rows = [f"{p},{day(first)},{day(last)}" for p, own in spans.items() for first, last in own]
    tables = {
        "fills": ["patient_id,fill_date,ome", *(f"{p},{day(d)},5" for p in spans for d in (0, 20))],
        "surgeries": ["patient_id,surgery_date,age", *(f"{p},{day(0)},1" for p in spans)],
        "enrolment": ["patient_id,start_date,end_date", *rows],
    }
    if in_surgeries:
        header = "patient_id,followup_start,followup_end,surgery_date,age"
        tables["surgeries"] = [header, *(f"{row},{day(0)},1" for row in rows)]
    return {name: "\n".join(lines) for name, lines in tables.items()}


def followed_for(result):
    return dict(result.gaps.select("subject", "gap").group_by("subject").sum().rows())


def plain_last_day(spans, gap):
    """Day by day: the last day of follow-up, or None if the patient is excluded."""
    days = sorted({d for first, last in spans for d in range(first, last + 1)})
    covered = set(days)
    for before, after in pairwise(days):
        if after - before - 1 <= gap:
            covered |= set(range(before, after))
    if not covered >= set(range(-365, 2)):
        return None
    return next(d for d in range(LAST_DAY + 1) if d + 1 not in covered or d == LAST_DAY)


@pytest.mark.parametrize(("in_surgeries", "gap"), [(False, 0), (False, 30), (True, 1)])
def test_spans_agree_with_a_count_of_days(registry, in_surgeries, gap):
    rng, spans = random.Random(gap), {}
    for i in range(200):
        cuts = sorted([rng.choice(EDGES[:4]), *rng.choices(EDGES, k=rng.choice([1, 3, 5]))])
        own = list(zip(cuts[::2], cuts[1::2], strict=True))
        own += [tuple(sorted(rng.choices(EDGES, k=2))) for _ in range(rng.randint(0, 2))]
        spans[f"P{i}"] = rng.sample(own, len(own))
    toml = SOURCE * (not in_surgeries) + f"cohort.enrolment_gap_days = {gap}"
    result = registry.run(toml, **files(spans, in_surgeries))
    expected = {p: last for p, own in spans.items() if (last := plain_last_day(own, gap))}
    assert followed_for(result) == expected
    assert result.refills_by_subject.keys() == {p for p, last in expected.items() if last >= 20}
    assert 20 < len(expected) < 180


def test_rows_of_follow_up_are_not_bridged_even_by_the_study_s_own_query(registry):
    spans = {
        "rejoined": [(-790, -610), (-28, 30)],
        "lapsed": [(-790, 4), (24, 30)],
        "open": [(-790, -9), (-8, None)],
    }
    registry.write("cohort.sql", "select distinct patient_id, surgery_date from surgeries")
    for toml in ("", 'cohort.sql = "cohort.sql"'):
        result = registry.run(toml, **files(spans, in_surgeries=True))
        assert followed_for(result) == {"lapsed": 4, "open": LAST_DAY}
        assert result.attrition["enrolment"] == 1
        assert "merged_surgeries" not in result.notes


def test_open_absent_and_faulty_spans(registry):
    spans = {
        "open": [(-400, None)],
        "ends": [(-400, 40)],
        "back": [(9, -400)],
        "007": [],
        "no": [],
    }
    tables = files(spans)
    tables["enrolment"] += "\nends,1900-01-01,1900-01-02\nfar,1900-01-01,9999-12-31\n7,2000-01-01,"
    tables["surgeries"] += f"\nfar,{day(0)},1"
    tables["fills"] += f"\nfar,{day(0)},5"
    criterion = 'cohort.criteria.stays = "followup_end is null or followup_end > surgery_date + 90"'
    result = registry.run(SOURCE + criterion, **tables)
    assert followed_for(result) == {"open": LAST_DAY, "far": LAST_DAY}
    assert (result.attrition["enrolment"], result.attrition["criteria.stays"]) == (3, 1)
    assert result.notes["faulty_spans"].count == result.notes["near_enrolment_ids"].count == 1


def test_a_table_of_that_name_still_serves_a_study_s_own_sql(registry):
    plans = "patient_id,plan\nP1,gold\n"
    assert "no column start_date" in registry.refusal(SOURCE, enrolment=plans)
    result = registry.run(SOURCE + "cohort.criteria.a = \"exists (from enrolment where plan>'')\"")
    assert result.refills == [(10, 100)]
    assert "enrolment" not in result.attrition
    assert "enrolment_unused" in result.notes
