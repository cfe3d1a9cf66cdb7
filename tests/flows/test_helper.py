"""The second process that a command starts for its tests, checks and figures."""

import os
import signal
import time
from functools import partial

import pytest

from markcox import helper
from markcox.helper import hand_over, has_helper, helper_process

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


def test_each_job_is_done_in_the_same_other_process_and_gets_its_own_answer():
    with helper_process("os:getpid"):
        jobs = [hand_over(work) for work in (os.getpid, partial(bytes, 10**6), os.getpid)]
        assert jobs[2]() == jobs[0]() != os.getpid()
        assert jobs[1]() == bytes(10**6)
    assert not has_helper()
    assert hand_over(os.getpid)() == os.getpid()


def test_a_helper_that_has_died_costs_only_time():
    with helper_process("os:getpid"):
        os.kill(hand_over(os.getpid)(), signal.SIGKILL)
        assert [hand_over(os.getpid)() for _ in range(2)] == [os.getpid()] * 2


def test_an_error_is_raised_here_and_the_helper_prints_nothing(capfd):
    with helper_process("os:getpid"), pytest.raises(ValueError, match="P0000046"):
        hand_over(partial(int, "P0000046"))()
    assert capfd.readouterr() == ("", "")


def test_a_command_that_ends_does_not_wait_for_its_helper():
    with helper_process("os:getpid"):
        pid = hand_over(os.getpid)()
        hand_over(partial(time.sleep, 3600))
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_a_run_gives_the_same_bytes_with_the_helper_and_on_one_worker(
    markcox, registry, tmp_path, monkeypatch
):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(2), raising=False)
    answers = []

    class Spy(helper.ThreadPoolExecutor):
        def submit(self, *job):
            answers.append(super().submit(*job))
            return answers[-1]

    monkeypatch.setattr(helper, "ThreadPoolExecutor", Spy)
    registry.append(ASKED)
    markcox("run", registry.study, "--out", tmp_path / "one", "--direct", "--workers", 1)
    assert not answers
    markcox("run", registry.study, "--out", tmp_path / "two", "--direct")
    # A job that failed would be done again here, and only the time would show it.
    kinds = {type(answer.result()).__name__ for answer in answers}
    assert kinds == {"InferenceResults", "Drawing"}
    two, one = (
        {
            path.name: path.read_bytes()
            for pattern in ("*.csv", "figures/*")
            for path in (tmp_path / name).glob(pattern)
        }
        for name in ("two", "one")
    )
    assert two.keys() >= {"tests.csv", "hazards_check.csv", "gap_checks.csv", "prediction.csv"}
    assert any(name.endswith(".png") for name in two)
    assert two == one
