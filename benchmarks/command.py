"""The whole of `markcox run`, from start to exit, in turns with the first release.

    python benchmarks/command.py [--rounds 5] [direct] [prefect]

Both run that release's demo study, on the same Python and libraries, each time into a new folder.
Each has its own Prefect home, and one run before the clock starts, which compiles its modules and
creates Prefect's database. Run it in a clone, on an idle machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import mean

from released import RELEASE, unpack_release

FLAGS = {"direct": ["--direct"], "prefect": []}
TARGETS = {"direct": 0.5, "prefect": 0.6}


class Command:
    def __init__(self, module: str, environment: dict[str, str], home: Path) -> None:
        self._start = [sys.executable, "-P", "-c", f"from {module} import main; main()"]
        self._environment = {
            name: value
            for name, value in environment.items()
            if not name.startswith("PREFECT_") and name != "PYTHONDONTWRITEBYTECODE"
        } | {"PREFECT_HOME": str(home)}

    def seconds(self, *arguments: str | Path) -> float:
        started = time.perf_counter()
        command = [*self._start, *arguments]
        subprocess.run(command, env=self._environment, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ways", nargs="*", default=list(FLAGS))
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        old = Command("markcox.flows.cli", unpack_release(folder / "release"), folder / "old")
        new = Command("markcox.cli.main", dict(os.environ), folder / "new")
        old.seconds("demo", "--out", folder / "demo", "--direct")

        def run(command: Command, way: str) -> float:
            out = tempfile.mkdtemp(dir=folder)
            return command.seconds("run", folder / "demo/study.toml", "--out", out, *FLAGS[way])

        for way in given.ways:
            _, *rounds = [(run(old, way), run(new, way)) for _ in range(given.rounds + 1)]
            before, now = map(mean, zip(*rounds, strict=True))
            each = ", ".join(f"{b / a:.2f}" for a, b in rounds)
            print(
                f"{way}: {now:.1f} s, against {before:.1f} s at {RELEASE}. Ratio "
                f"{now / before:.3f} (by round {each}); the target is at most {TARGETS[way]}."
            )


if __name__ == "__main__":
    main()
