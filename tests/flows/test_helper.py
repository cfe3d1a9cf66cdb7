"""The second process that a command starts for its tests and checks."""

import os
from functools import partial

import pytest

from markcox.pipeline import helper, steps
from markcox.pipeline.helper import hand_over, helper_process

ASKED = """
[inference]
tests = true
curve = 5
check_hazards = true
[prediction]
days = [90, 30]
cuts = [100]
profiles.smoker = { smoker = true }
"""


def test_the_work_is_done_in_another_process_and_only_once():
    with helper_process("os"):
        assert hand_over(os.getpid)() != os.getpid()
        assert hand_over(os.getpid) is None


def test_a_helper_that_has_died_costs_only_time():
    with helper_process("os"):
        helper._idle[0].kill()
        assert hand_over(os.getpid)() == os.getpid()


def test_an_error_is_raised_here_and_the_helper_prints_nothing(capfd):
    with helper_process("os"), pytest.raises(ValueError, match="P0000046"):
        hand_over(partial(int, "P0000046"))()
    assert capfd.readouterr() == ("", "")


def test_a_run_gives_the_same_bytes_with_the_helper_and_on_one_worker(
    markcox, registry, tmp_path, monkeypatch
):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(2), raising=False)
    handed = []

    def spy(work):
        handed.append(hand_over(work))
        return handed[-1]

    monkeypatch.setattr(steps, "hand_over", spy)
    registry.append(ASKED)
    markcox("run", registry.study, "--out", tmp_path / "two", "--direct")
    markcox("run", registry.study, "--out", tmp_path / "one", "--direct", "--workers", 1)
    assert [one is not None for one in handed] == [True, False]
    two, one = (
        {path.name: path.read_bytes() for path in (tmp_path / name).glob("*.csv")}
        for name in ("two", "one")
    )
    assert two.keys() >= {"tests.csv", "hazards_check.csv", "gap_checks.csv", "prediction.csv"}
    assert two == one
