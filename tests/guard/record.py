"""Writes golden/ and tests/data/released.tar.xz with the released markcox, commit 1e2a8eb.

Run it only to add a test to the guard. From the top of a clone:

    git worktree add ../released 1e2a8eb
    python3 -m venv ../released/.venv
    ../released/.venv/bin/pip install -c ../released/constraints.txt -e "../released[dev]"
    ../released/.venv/bin/python tests/guard/record.py -k NAME_OF_THE_TEST

Its arguments go to pytest. The archive is written only if it is absent.
"""

import hashlib
import importlib
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest
import synthetic

HERE = Path(__file__).resolve().parent
ARCHIVE = HERE.parent / "data/released.tar.xz"
RELEASED_SOURCE = "9ba45141d3b84825631a4628791acd12518d1c0c9630d686c282b017b38a8a43"


class Recording:
    """A pytest plugin whose presence tells the `golden` fixture to write."""

    __name__ = "recording"


def require_the_release():
    """Results of any later code would make the guard compare that code with itself."""
    package = Path(importlib.import_module("markcox").__file__).parent
    source = b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))
    if hashlib.sha256(source).hexdigest() != RELEASED_SOURCE:
        sys.exit(f"{package} is not commit 1e2a8eb. The top of this file says how to install it.")


def write_archive(folder):
    def markcox(line, status=0):
        program = Path(sys.executable).with_name("markcox")
        ended = subprocess.run([program, *line.split()], cwd=folder)
        assert ended.returncode == status

    for delivery, status in (("first", 0), ("second", 0), ("short of patients", 2)):
        synthetic.deliver(folder, delivery)
        markcox("refresh refreshed.toml --store store --direct", status)
    # The tests run the study without this section, so its file must then be removed.
    synthetic.deliver(folder, "second")
    with (folder / "refreshed.toml").open("a") as study:
        study.write("\n[inference]\ncheck_hazards = true\n")
    markcox("run refreshed.toml --out results --direct")

    def anonymous(member):
        member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
        return member

    with tarfile.open(ARCHIVE, "w:xz") as archive:
        for name in ("store", "results"):
            archive.add(folder / name, name, filter=anonymous)


if __name__ == "__main__":
    require_the_release()
    if not ARCHIVE.exists():
        with tempfile.TemporaryDirectory() as name:
            write_archive(Path(name))
    sys.exit(pytest.main([str(HERE), *sys.argv[1:]], plugins=[Recording()]))
