"""Holds the SQL's final state of each fill to a plain replay of its history."""

import random
from collections import defaultdict
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import count

import pytest

SURGERY = date(2019, 1, 10)
HEADER = "patient_id,fill_date,drug,quantity,status,rx_number,refill_number,partial_fill,claim_id,processed_date"  # noqa: E501


@dataclass(frozen=True)
class Feed:
    toml: str
    words: tuple[str, str, str]  # for a new fill, a revision and a cancellation
    cancels_first: bool  # whether a fill is cancelled before it is revised
    cancelled_quantity: tuple[int, ...]  # as a multiple of the fill's; 0 leaves it blank
    claim_ids: str  # one for each "row", or for each "fill" and with no prescription number


FEEDS = {
    "asap": Feed("", ("00", "01", "02"), False, (1,), ""),
    "cclf": Feed('sources.fills.feed = "cclf"', ("0", "2", "1"), True, (1, -1), "row"),
    "ncpdp": Feed('sources.fills.feed = "ncpdp"', ("B1", "B3", "B2"), False, (0,), ""),
    "ledger": Feed("", ("paid", "adjusted", "paid"), True, (-1,), "fill"),
}


@dataclass(frozen=True)
class Row:
    action: str
    day: int
    quantity: int | None
    time: int  # in hours; rows with the same time could have come in either order


def allowed(feed, fill, is_first):
    """What a pharmacy can send next, given the fill that stands."""
    if fill is None:
        return ["new", "revise"] if feed.cancels_first and not is_first else ["new"]
    return ["cancel"] if feed.cancels_first else ["revise", "cancel"]


def history(rng, feed, day, clock, moves):
    rows, fill, time = [], None, 0
    for _ in range(rng.randint(1, 7)):
        action = rng.choice(allowed(feed, fill, not rows))
        time += {"exact": rng.choice([1, 30]), "days": rng.choice([0, 0, 24]), "none": 0}[clock]
        if action == "cancel":
            quantity = fill.quantity if feed.cancelled_quantity != (0,) else None
            rows.append(Row(action, fill.day, quantity, time))
            fill = None
        else:
            moved = rng.choice([-1, 0, 1]) if moves and action == "revise" else 0
            rows.append(fill := Row(action, day + moved, rng.choice([10, 20, 30]), time))
    return rows


def endings(feed, rows, fill=None, is_first=True):
    """Replays the rows in every order that their times and the feed allow."""
    if not rows:
        return {fill and (fill.day, fill.quantity)}
    found = set()
    for row in set(rows):
        is_next = row.time == min(other.time for other in rows)
        is_cancel = row.action == "cancel"
        if is_next and row.action in allowed(feed, fill, is_first):
            if is_cancel and row.quantity not in (None, fill.quantity):
                continue
            rest = list(rows)
            rest.remove(row)
            found |= endings(feed, rest, None if is_cancel else row, is_first=False)
    return found


def patient(rng, feed, ids):
    """The lines of one patient's fills, and their refills as (day, dose)."""
    clock = rng.choice(["exact", "days", "none"])
    lines, doses = [], defaultdict(list)
    # Two refills of one prescription, the second in two parts, and another prescription.
    second_part = rng.choice([12, 16])
    fills = [("A", 0, 0, 5), ("A", 1, 1, 12), ("A", 1, 2, second_part), ("B", 0, 0, 5)]
    for rx, refill, part, day in fills:
        rows, claim = history(rng, feed, day, clock, moves=clock == "exact"), next(ids)
        possible = endings(feed, rows)
        assert possible == {None} or None not in possible
        if possible != {None}:
            ended_on, quantity = min(possible)
            doses[ended_on].append(quantity if len(possible) == 1 else None)
        for row in rows:
            sign = rng.choice(feed.cancelled_quantity) if row.action == "cancel" else 1
            cells = [
                SURGERY + timedelta(row.day),
                "morphine 1 mg tablet",
                sign * row.quantity if sign else "",
                feed.words[["new", "revise", "cancel"].index(row.action)],
                *([rx, refill, part] if feed.claim_ids != "fill" else ["", "", ""]),
                {"": "", "row": next(ids), "fill": claim}[feed.claim_ids],
                datetime(2019, 3, 1) + timedelta(hours=row.time) if clock != "none" else "",
            ]
            lines.append(",".join(map(str, cells)))
    return lines, [(day, None if None in doses[day] else sum(doses[day])) for day in sorted(doses)]


@pytest.mark.parametrize("name", FEEDS)
def test_the_final_state_is_that_of_a_replay(registry, name, seed=1, size=300):
    rng, ids = random.Random(seed), count(100_001)
    patients = {f"P{i}": patient(rng, FEEDS[name], ids) for i in range(size)}
    initial = f"{SURGERY},oxycodone 5 mg tablet,10,,,,,,"
    lines = [f"{p},{line}" for p, (own, _) in patients.items() for line in [initial, *own]]
    rng.shuffle(lines)
    result = registry.run(
        FEEDS[name].toml,
        surgeries="patient_id,surgery_date,age\n" + "".join(f"{p},{SURGERY},1\n" for p in patients),
        fills="\n".join([HEADER, *lines]),
    )
    found = result.refills_by_subject
    for subject, (own, expected) in patients.items():
        assert found.get(subject, []) == expected, "\n".join(own)
    assert not [reason for reason in result.set_aside() if "no fill" in reason]
    unknown = sum(dose is None for _, refills in patients.values() for _, dose in refills)
    assert unknown < size  # most doses are known, so the comparison says something
