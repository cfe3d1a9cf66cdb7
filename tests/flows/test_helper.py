"""The second process that a command starts for its cohort, tests, checks and figures."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import pytest

from markcox import helper
from markcox.helper import hand_over, has_helper, helper_process, side_by_side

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


def test_work_that_the_helper_has_not_begun_can_be_taken_back():
    with helper_process("os:getpid"):
        hand_over(partial(time.sleep, 3600))
        assert hand_over(os.getpid, may_take_back=True)() == os.getpid()


def test_an_interruption_stops_the_helper_before_anything_is_cleared_up():
    with helper_process("os:getpid"):
        pid = hand_over(os.getpid)()
        with pytest.raises(ZeroDivisionError):
            side_by_side(partial(time.sleep, 3600), lambda: 1 / 0)
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)
        assert hand_over(os.getpid)() == os.getpid()


def test_a_helper_ends_in_the_middle_of_a_job_when_its_command_is_killed(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    job = f"pipe = open({str(pipe)!r}, 'wb'); import time; time.sleep(60); pipe.write(b'alive')"
    program = (
        "from functools import partial; from markcox.helper import hand_over, helper_process\n"
        f"with helper_process('os:getpid'): hand_over(partial(exec, {job!r}, {{}}))()"
    )
    with subprocess.Popen([sys.executable, "-c", program]) as command, pipe.open("rb") as heard:
        command.kill()
        assert heard.read() == b""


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
    kinds = {type(answer.result()).__name__ for answer in answers if not answer.cancelled()}
    assert kinds == {"NoneType", "InferenceResults", "Drawing"}  # the cohort is left in files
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


def test_a_cohort_that_the_helper_refuses_gets_the_usual_message(
    markcox, registry, tmp_path, monkeypatch
):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(2), raising=False)
    registry.append(ASKED + '[cohort.criteria]\n"Nobody" = "false"')
    one, two = (
        markcox("run", registry.study, "--out", tmp_path / "out", "--direct", *flags, status=2)
        for flags in (["--workers", 1], [])
    )
    refusal = one.split("Load the records")[1].partition("\n")[2]
    assert "Nobody" in refusal
    assert two.endswith(refusal)
    assert not (tmp_path / "out").exists()


def test_the_records_do_not_wait_for_scipy_or_the_report_to_be_imported():
    program = "import sys, markcox.cli.main, markcox.pipeline.direct; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "duckdb" in loaded
    assert not {"scipy", "markcox.report", "matplotlib"} & set(loaded)
