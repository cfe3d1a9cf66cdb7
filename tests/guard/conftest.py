import json
import runpy
import shlex
import signal
import sys
from pathlib import Path

import pytest

from .comparison import differences, plain
from .synthetic import write_inputs

GOLDEN = Path(__file__).with_name("golden")


@pytest.fixture
def golden(request):
    """Holds the results that it is given, once, to those of the release under this test's name."""
    folder = GOLDEN / request.path.stem.removeprefix("test_")
    path = folder / f"{request.node.name.removeprefix('test_')}.json"

    def check(**results):
        if request.config.pluginmanager.has_plugin("recording"):  # See record.py.
            path.write_text(_one_list_a_line(plain(results)) + "\n", encoding="utf-8")
        found = list(differences(results, json.loads(path.read_text(encoding="utf-8"))))
        assert not found, "\n".join(["These differ from the release's results:", *found])

    return check


def _one_list_a_line(value, indent=""):
    if not isinstance(value, dict) or not value:
        return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    inner = indent + " "
    lines = [f"{inner}{json.dumps(k)}: {_one_list_a_line(v, inner)}" for k, v in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    """A folder with the studies and their synthetic data. Tests do not write to it."""
    folder = tmp_path_factory.mktemp("inputs")
    write_inputs(folder)
    return folder


@pytest.fixture(scope="session")
def program():
    return Path(sys.executable).with_name("markcox")


@pytest.fixture
def command(program, monkeypatch, capsys, tmp_path):
    """Runs the installed command in this process and in `tmp_path`. Returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")

    def run(line, *paths, status=0):
        """`paths` are added to the end of `line`."""
        monkeypatch.setattr(sys, "argv", ["markcox", *shlex.split(line), *map(str, paths)])
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            with pytest.raises(SystemExit) as ended:
                runpy.run_path(str(program), run_name="__main__")
        finally:
            signal.set_wakeup_fd(-1)
            for number, handler in handlers.items():
                signal.signal(number, handler)
        said = "".join(capsys.readouterr())
        assert (ended.value.code or 0) == status, said
        return said

    return run
