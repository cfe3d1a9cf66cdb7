"""Times whole `markcox refresh --direct` commands on the synthetic demo at ten times its size.

python benchmarks/refresh.py [--scale 10]
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from markcox.demo import write_demo

MARKCOX = Path(sys.executable).with_name("markcox")
TARGET = 0.1


def timed_refresh(study: Path, expected: str) -> float:
    command = [MARKCOX, "refresh", study, "--store", study.parent / "store", "--direct"]
    started = time.perf_counter()
    said = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    seconds = time.perf_counter() - started
    assert expected in said, said
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=10)
    with tempfile.TemporaryDirectory() as folder:
        study = write_demo(Path(folder), scale=parser.parse_args().scale)
        megabytes = sum(path.stat().st_size for path in Path(folder).glob("*.csv")) / 1e6
        first = timed_refresh(study, "Published")
        unchanged = statistics.median(timed_refresh(study, "Nothing has changed") for _ in range(5))
        text = study.read_text(encoding="utf-8")
        study.write_text(text.replace('label = "Sex"', 'label = "Recorded sex"'), encoding="utf-8")
        relabelled = timed_refresh(study, "Fit at mark 450: unchanged")
    print(f"Sources: {megabytes:.0f} MB of CSV")
    for name, seconds in {"First": first, "New label": relabelled, "Unchanged": unchanged}.items():
        print(f"{name:10} {seconds:6.2f} s {seconds / first:7.3f} of the first")
    if unchanged / first >= TARGET:
        sys.exit(f"An unchanged refresh should take under {TARGET} of the first.")


if __name__ == "__main__":
    main()
