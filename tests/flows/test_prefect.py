"""Against real Prefect servers and a real Dask cluster, all on loopback."""

import os
import re
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import httpx
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from markcox import list_releases
from markcox.report.estimates_file import read_estimates

pytestmark = pytest.mark.skipif(os.name == "nt", reason="these tests stop processes by signal")

# Loaded by every Python process that the tests start. It notes and stops any reach past loopback.
WATCH = """
import os, sys

def note(line):
    with open(os.path.join(os.path.dirname(__file__), "seen.log"), "a") as file:
        print(line, file=file)

def watch(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.getaddrinfo"):
        address = arguments if event == "socket.getaddrinfo" else arguments[1]
        host = address[0] if isinstance(address, tuple) else None
        host = host.decode() if isinstance(host, bytes) else host
        if host not in (None, "127.0.0.1", "::1", "localhost"):
            note(f"outside {event} {host}")
            raise OSError("not on loopback")
        if event == "socket.bind" and host:
            note(f"bind {address[1]}")
    elif event == "open" and "problem-" in str(arguments[0]) and "value" in str(arguments[0]):
        if sys._getframe(2).f_code.co_name == "value":
            note(f"load {os.getpid()} {arguments[0]}")

sys.addaudithook(watch)
"""
PROFILES = 'active = "mine"\n[profiles.mine]\nPREFECT_RESULTS_PERSIST_BY_DEFAULT = "true"\n'
WITH_A_LEAKY_BUG = """
from markcox.flows import tasks as model
from markcox.flows.cli import main
from markcox.ingest import stage as ingestion

def flaky(*arguments, ingest=ingestion.ingest):
    ingestion.ingest = ingest
    raise OSError(5, "P" + "0000046")

ingestion.ingest = flaky
model.prepare = lambda gaps, settings: gaps["subject"].cast(int)
main()
"""


def eventually(look, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline
        time.sleep(0.25)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(shell, log, *command, **options):
    with log.open("w") as file, shell.start(*command, log=file, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(30)
            process.kill()


@pytest.fixture(scope="module")
def home(shell):
    folder = Path(shell.environment["PREFECT_HOME"])
    (folder / "profiles.toml").write_text(PROFILES)
    return folder


@pytest.fixture(scope="module")
def shell(shell, tmp_path_factory):
    folder = tmp_path_factory.mktemp("watch")
    (folder / "sitecustomize.py").write_text(WATCH)
    (folder / "seen.log").touch()
    # Prefect turns its own telemetry off where these are set, which would hide a fault of ours.
    kept = {k: v for k, v in shell.environment.items() if k not in ("CI", "DO_NOT_TRACK")}
    return replace(shell, environment=kept | {"PYTHONPATH": str(folder)})


@pytest.fixture(autouse=True)
def seen(shell, home):
    """What this test's processes did. After each: nothing left loopback, and no id was kept."""
    log = Path(shell.environment["PYTHONPATH"]) / "seen.log"
    log.write_text("")
    yield lambda kind: re.findall(rf"(?m)^{kind} (.*)$", log.read_text())
    assert "outside" not in log.read_text()
    assert (home / "profiles.toml").read_text() == PROFILES
    assert not list(home.glob("storage/*"))
    kept = b"".join(path.read_bytes() for path in home.rglob("*") if path.is_file())
    assert not re.findall(rb"P\d{7}", kept)


@pytest.fixture(scope="module")
def api(shell, home, tmp_path_factory):
    """A server of the user's own, as Prefect's command starts it."""
    port, log = free_port(), home / "server.log"
    command = "prefect", "server", "start", "--host", "127.0.0.1", "--port", port
    with (
        running(shell, log, *command, "--no-ui", "--analytics-off", DO_NOT_TRACK=1),
        httpx.Client(
            base_url=f"http://127.0.0.1:{port}/api", trust_env=False, timeout=60
        ) as client,
    ):
        eventually(lambda: is_open(port))
        yield client


def find(api, kind, **filters):
    return api.post(f"/{kind}/filter", json=filters).raise_for_status().json()


def tasks_of(api, run_name, last):
    """The tasks of a flow run, by name, once the task `last` has been recorded."""

    def look():
        runs = find(api, "task_runs", flow_runs={"name": {"any_": [run_name]}})
        ended = {run["name"]: run for run in runs if run["end_time"]}
        return last in ended and ended

    return eventually(look)


def test_the_demo_runs_on_a_temporary_server_that_it_stops(shell, home, seen, tmp_path):
    said = shell.run("markcox", "demo", "--out", tmp_path)
    assert "temporary Prefect server" in said
    assert "Non-insulin" in said
    assert not re.search(r"Traceback|Warning|Error|WARNING|ERROR|telemetry", said)
    ports = {int(port) for port in seen("bind")} - {0}
    assert ports
    assert not any(map(is_open, ports))
    assert b"Fit at mark 450" in b"".join(path.read_bytes() for path in home.glob("prefect.db*"))


@pytest.mark.parametrize("stop", ["SIGTERM", "SIGKILL"])
def test_a_stopped_run_leaves_no_server(shell, registry, seen, tmp_path, stop):
    log, number = tmp_path / "log", signal.Signals[stop]
    endless = "(select sum(hash(i)) from range(1000000000000) t(i)) > 0"
    registry.append(f'[cohort.criteria]\nendless = "{endless}"')
    with running(shell, log, "markcox", "run", registry.study, "--out", tmp_path / "out") as run:
        eventually(lambda: "Load the records" in log.read_text())
        time.sleep(2)  # into DuckDB, which delays a signal's handler, or swallows its exception
        run.send_signal(number)
        assert run.wait(60) == (-number if stop == "SIGKILL" else 128 + number)
    [port] = {int(port) for port in seen("bind")} - {0}
    eventually(lambda: not is_open(port), 30)
    assert "Traceback" not in log.read_text()
    assert not (tmp_path / "out/manifest.json").exists()


def test_a_schedule_publishes_a_release_and_then_the_next_extract(shell, registry, tmp_path):
    store, log, port = tmp_path / "store", tmp_path / "log", free_port()
    whole = registry.keep_rows("surgeries.csv", slice(400))
    every_ten_seconds = "--cron", "* * * * * */10", "--timezone", "America/Detroit"
    command = "markcox", "serve", registry.study, "--store", store, "--port", port
    with running(
        shell, log, *command, *every_ten_seconds, PREFECT_RUNNER_POLL_FREQUENCY=1
    ) as serve:
        eventually(lambda: "Published release 0001" in log.read_text() or serve.poll() is not None)
        registry.deliver("surgeries.csv", whole)
        eventually(lambda: "Published release 0002" in log.read_text() or serve.poll() is not None)
        assert f"UI is at http://127.0.0.1:{port}" in log.read_text()
        with httpx.Client(base_url=f"http://127.0.0.1:{port}/api", trust_env=False) as api:
            [deployment] = find(api, "deployments")
            done = {"state": {"type": {"any_": ["COMPLETED"]}}}
            runs = find(
                api, "flow_runs", flow_runs=done, deployments={"id": {"any_": [deployment["id"]]}}
            )
            assert api.get("/admin/settings").json()["server"]["analytics_enabled"] is False
            assert "<html" in api.get(f"http://127.0.0.1:{port}/").text
        serve.send_signal(signal.SIGTERM)
        assert serve.wait(90) == 0
    assert not is_open(port)
    assert "Traceback" not in log.read_text()
    assert deployment["schedules"][0]["schedule"]["timezone"] == "America/Detroit"
    assert runs
    assert all(run["auto_scheduled"] for run in runs)
    first, second = list_releases(store)
    before, after = (release.gaps()["subject"].n_unique() for release in (first, second))
    assert f"Cohort size: was {before}, now {after} (+{after - before})." in second.changes


def test_a_run_on_the_users_server_is_recorded_and_gives_the_direct_numbers(
    shell, api, registry, tmp_path
):
    study = registry.study.rename(registry.folder / "recorded.toml")
    registry.append("[cohort.criteria]\nconsented = \"patient_id <> 'P0000046'\"", study.name)
    shell.run("markcox", "run", study, "--out", tmp_path / "flow", PREFECT_API_URL=api.base_url)
    said = shell.run(
        "markcox", "run", study, "--out", tmp_path / "direct", "--direct", PYTHONPROFILEIMPORTTIME=1
    )
    assert re.search(r"(?m)\| +polars$", said)
    assert not re.search(r"(?m)\| +prefect", said)
    flow, direct = ((tmp_path / name / "estimates.csv").read_text() for name in ("flow", "direct"))
    assert flow == direct
    tasks = tasks_of(api, study.name, "Write the report")
    assert {"Load the records", "Select the cohort", "Build the gap table"} < tasks.keys()
    assert {"Fit at mark 100", "Fit at mark 300", "Fit the non-mark-specific model"} < tasks.keys()
    artifacts = {artifact["key"]: artifact["data"] for artifact in find(api, "artifacts")}
    assert "Male" in artifacts["markcox-recorded-results"]
    [row] = [
        row for row in artifacts["markcox-recorded-attrition"].splitlines() if "consent" in row
    ]
    assert re.search(r"(<|&lt;)11", row)


def test_failed_runs_tell_prefect_why_and_nothing_of_patients(shell, api, registry, tmp_path):
    talkative = {"PREFECT_LOGGING_LEVEL": "DEBUG", "PREFECT_LOGGING_LOG_PRINTS": "true"}
    options = {"PREFECT_API_URL": api.base_url, **talkative}
    bug = registry.study.rename(registry.folder / "bug.toml")
    said = shell.run(
        "python", "-c", WITH_A_LEAKY_BUG, "run", bug, "--out", tmp_path, status=1, **options
    )
    tasks = tasks_of(api, bug.name, "Prepare the model")
    assert (tasks["Load the records"]["run_count"], tasks["Prepare the model"]["run_count"]) == (
        2,
        1,
    )
    assert "Unexpected InvalidOperationError" in tasks["Prepare the model"]["state"]["message"]

    data = bug.rename(registry.folder / "data.toml")
    registry.edit("2017-01-02", "P0000563", "surgeries.csv")
    said += shell.run("markcox", "run", data, "--out", tmp_path, status=2, **options)
    assert tasks_of(api, data.name, "Load the records")["Load the records"]["run_count"] == 1
    [run] = find(api, "flow_runs", flow_runs={"name": {"any_": [data.name]}})
    assert run["state_type"] == "FAILED"
    assert "surgery_date" in run["state"]["message"]
    assert not re.search(registry.PATIENT_ID, said)


def test_the_real_rhdnase_trial_gives_rs_estimates_through_prefect(shell, api, shared, tmp_path):
    reference = pl.read_csv(shared / "reference/rhdnase_estimates.csv").filter(degree=0)
    reference = reference.rename({"term": "covariate"}).cast({"mark": pl.Float64})
    windows = reference.drop_nulls("mark").unique("mark", maintain_order=True)
    (tmp_path / "rhdnase.toml").write_text(
        f"sources.gaps.path = '{shared / 'data/rhdnase_gaps.csv'}'\n"
        "covariates = { trt = {}, fev = {} }\n"
        "[marks]\ntransform = 'sqrt'\nrange = [0, 180]\n"
        f"at = {windows['mark'].to_list()}\nbandwidth = {windows['bandwidth'].to_list()}\n"
    )
    command = "markcox", "run", "rhdnase.toml", "--out", "out"
    shell.run(*command, cwd=tmp_path, PREFECT_API_URL=api.base_url)
    assert "trt" in (tmp_path / "out/supplementary_table.csv").read_text(encoding="utf-8")
    keys, numbers = ["mark", "covariate"], ["estimate", "std_error"]
    ours = read_estimates(tmp_path / "out/estimates.csv")
    assert_frame_equal(
        ours.sort(keys)[numbers], reference.sort(keys)[numbers], abs_tol=1e-6, rel_tol=0
    )


@pytest.fixture(scope="module")
def dask(shell, home):
    """The address of a scheduler with two worker processes. Their logs are searched for ids too."""
    pytest.importorskip("prefect_dask")
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    logs = [home / f"dask-{name}.log" for name in ("scheduler", "one", "two")]
    with ExitStack() as cluster:
        cluster.enter_context(running(shell, logs[0], "dask", "scheduler", "--port", port, *local))
        for log in logs[1:]:
            worker = "dask", "worker", address, "--nthreads", 2, "--no-nanny", *local
            cluster.enter_context(running(shell, log, *worker))
        eventually(lambda: all("Registered to" in log.read_text() for log in logs[1:]))
        yield address


@pytest.mark.usefixtures("brief_report")
def test_a_batch_on_two_dask_workers_gives_the_local_numbers(
    shell, api, dask, registry, markcox, seen, tmp_path
):
    variants = registry.folder / "variants.toml"
    variants.write_text(
        'study = "study.toml"\nvariants.all.marks.at = [50, 100, 150, 200, 300]\n'
        'variants.older.cohort.criteria.older = "age >= 40"\n'
        'variants.faulty.cohort.criteria.faulty = "patient_id::int > 0"\n'
    )
    markcox("batch", variants, "--out", tmp_path / "local", "--direct", status=2)
    command = "markcox", "batch", variants, "--out", tmp_path / "dask", "--dask", dask
    said = shell.run(*command, status=2, PREFECT_API_URL=api.base_url)
    assert "1 of 3 variants failed" in said
    assert not re.search(registry.PATIENT_ID, said)
    for name in ("comparison.csv", "variants/all/estimates.csv", "variants/older/estimates.csv"):
        assert (tmp_path / "dask" / name).read_bytes() == (tmp_path / "local" / name).read_bytes()
    loads = seen("load")
    assert len({load.split()[0] for load in loads}) == 2
    assert len(loads) == len(set(loads))  # once a worker, and not once a task
    [parent] = find(api, "flow_runs", flow_runs={"name": {"any_": [variants.name]}})
    subflows = find(api, "flow_runs", flow_runs={"parent_flow_run_id": {"any_": [parent["id"]]}})
    states = {run["name"]: run["state_type"] for run in subflows}
    assert states == {"all": "COMPLETED", "older": "COMPLETED", "faulty": "FAILED"}


def test_a_simulation_on_dask_gives_the_local_numbers(shell, api, dask, markcox, tmp_path):
    small = "simulate", "--effect", "0.5", "--n", 100, "--replications", 4, "--out"
    markcox(*small, tmp_path / "local", "--direct")
    shell.run("markcox", *small, tmp_path / "dask", "--dask", dask, PREFECT_API_URL=api.base_url)
    local, remote = (
        {path.name: path.read_bytes() for path in (tmp_path / name).glob("*.csv")}
        for name in ("local", "dask")
    )
    assert local
    assert local == remote


def test_a_server_that_does_not_answer_is_named(shell, registry, tmp_path):
    url = f"http://127.0.0.1:{free_port()}/api"
    said = shell.run(
        "markcox", "run", registry.study, "--out", tmp_path, status=1, PREFECT_API_URL=url
    )
    assert f"{url} does not answer" in said


@pytest.mark.parametrize(
    ("schedule", "words"),
    [
        (("--cron", "0 0 30 2 *"), "not a schedule that ever fires"),
        (("--cron", "0 2 * * *", "--timezone", "America/Detriot"), "'America/Detroit'?"),
    ],
)
def test_a_faulty_schedule_is_refused_before_a_server_starts(
    shell, registry, tmp_path, schedule, words
):
    said = shell.run("markcox", "serve", registry.study, "--store", tmp_path, *schedule, status=2)
    assert words in said
    assert "Prefect server" not in said
