"""Copies fills out of PostgreSQL, against psql's own COPY of the same table to a file.

    python benchmarks/database.py [--fills 5000000]

Starts a PostgreSQL of its own on loopback, and loads the records benchmark's synthetic fills, with
their eleven columns. `quantity` is a numeric with no declared scale, which is our slowest case: it
makes us write the copy twice. Each measurement has a process of its own, and ours includes
importing markcox, connecting, and making the digest of the rows.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import mean

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "databases"))

from server import find_programs, running_server

ROUNDS = 3
TABLE = """
create unlogged table fills (
    patient_id text, fill_date date, drug text, strength text, form text, quantity numeric,
    days_supply integer, prescriber text, pharmacy text, rx_number text, status text
)
"""
STUDY = {
    "sources": {"surgeries": {"path": "surgeries.csv"}, "fills": {"url_env": "WAREHOUSE_URL"}},
    "cohort": {"data_end": "latest"},
    "marks": {"at": [100]},
    "covariates": {"age": {}},
}


def write_fills(folder: Path, fills: int) -> None:
    import records

    records.write_files(folder, fills // records.FILLS_PER_SURGERY)


def psql(url: str, command: str, **streams) -> float:
    start = time.perf_counter()
    subprocess.run([find_programs() / "psql", "-Xq", url, "-c", command], check=True, **streams)
    return time.perf_counter() - start


def copy_with_psql(url: str, folder: Path) -> float:
    with (folder / "copied.csv").open("wb") as file:
        return psql(url, "copy fills to stdout (format csv)", stdout=file)


def copy_with_markcox(folder: Path) -> dict[str, float]:
    start = time.perf_counter()
    from markcox.ingest.warehouse.extract import copy_databases
    from markcox.study import parse_study

    [study] = copy_databases([parse_study(STUDY, folder / "study.toml")], folder / "copy")
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    import polars as pl

    return {
        "seconds": seconds,
        "gigabytes": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
        "rows": pl.scan_parquet(study.sources["fills"].path).select(pl.len()).collect().item(),
    }


def alone(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fills", type=int, default=5_000_000)
    fills = parser.parse_args().fills
    if (programs := find_programs()) is None:
        sys.exit("This needs PostgreSQL (Debian: postgresql).")
    with running_server(programs) as url, tempfile.TemporaryDirectory() as name:
        folder, os.environ["WAREHOUSE_URL"] = Path(name), url
        alone(write_fills, folder, fills)
        psql(url, TABLE)
        with (folder / "fills.csv").open("rb") as file:
            psql(url, "copy fills from stdin (format csv, header)", stdin=file)
        psql(url, "vacuum fills")  # or the first reader would pay for marking the rows visible
        theirs, ours = [], []
        for _ in range(ROUNDS):  # in turns, since a shared machine's speed drifts
            theirs.append(copy_with_psql(url, folder))
            ours.append(alone(copy_with_markcox, folder))
    seconds = mean(run["seconds"] for run in ours)
    each = (run["seconds"] / plain for run, plain in zip(ours, theirs, strict=True))
    print(
        f"{ours[0]['rows']:,} fills, {multiprocessing.cpu_count()} cores: psql {mean(theirs):.1f} "
        f"s, markcox {seconds:.1f} s, ratio {seconds / mean(theirs):.2f} (by round "
        f"{', '.join(f'{ratio:.2f}' for ratio in each)}); peak memory "
        f"{max(run['gigabytes'] for run in ours):.2f} GB"
    )
    print("Targets at five million fills: a ratio of at most 2, under 2 GB.")


if __name__ == "__main__":
    main()
