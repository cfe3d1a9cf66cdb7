"""`markcox simulate`: the paper's simulation study, or one of the user's own."""

from dataclasses import asdict, replace
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from markcox.errors import InputError
from markcox.flows.display import console, say
from markcox.flows.execution import Executor, Placement, execute
from markcox.flows.options import Dask, Direct, Out, Workers

if TYPE_CHECKING:
    import polars as pl

    from markcox.simulation.scenario import Scenario

_PROGRESS = ".progress"
_CHUNK = 50  # replications in a task: about all that an interruption loses
_RULES = '--bandwidth: use a number, "imse", "auto", "share=0.2" or "events=1000".'


def simulate(
    out: Out = Path("simulation"),
    replications: Annotated[int, Option(min=2, help="For each setting.")] = 1000,
    n: Annotated[int, Option("--n", min=10, help="Subjects in a data set.")] = 1000,
    effect: Annotated[
        list[str] | None,
        Option(
            metavar="B1,B2,...",
            help="Your own beta(v) = B1 + B2 v + B3 v^2 ..., in place of the paper's four. "
            "Repeat it for more settings.",
        ),
    ] = None,
    baseline: Annotated[float, Option(help="b0 in the baseline hazard exp(b0 v) (t + v).")] = 0.3,
    censoring: Annotated[float, Option(help="Follow-up is uniform from 0 to this.")] = 3.0,
    correlation: Annotated[float, Option(help="Within a subject, of gaps and of marks.")] = 0.25,
    bandwidth: Annotated[
        str | None,
        Option(
            metavar="RULE",
            help="A number, imse, auto, share=0.2 or events=1000. By default, the paper's rule "
            "in its settings, and share=0.2 in yours.",
        ),
    ] = None,
    degree: Annotated[int, Option(min=0, max=1, help="1 for the local-linear fit.")] = 0,
    seed: Annotated[int, Option(min=0)] = 0,
    direct: Direct = False,
    workers: Workers = None,
    dask: Dask = None,
) -> None:
    """Reproduce the paper's simulation tables, or simulate a study that you plan."""
    from markcox.simulation.scenario import PAPER_SCENARIOS, Scenario
    from markcox.storage.output import Output

    design: dict[str, Any] = {
        "n": n,
        "baseline": baseline,
        "censoring": censoring,
        "correlation": correlation,
        "degree": degree,
    }
    if bandwidth is not None:
        design["bandwidth"] = _bandwidth_rule(bandwidth)
    chosen = [Scenario(_polynomial(text), {"share": 0.2}) for text in effect or ()]
    by_name = {one.name: replace(one, **design) for one in chosen or PAPER_SCENARIOS}
    scenarios = list(by_name.values())
    placement = Placement(direct, workers, dask, processes=True, shared=(out.absolute(),))

    with Output(out, say) as output:
        output.require_room(_file_names())
        progress = output.folder / _PROGRESS
        body = partial(_run, scenarios, replications, seed, progress, output.staging)
        summary = execute("simulate", f"{replications} replications", body, placement)
        settings = {"replications": replications, "seed": seed}
        output.publish({"settings": {**settings, "scenarios": list(map(asdict, scenarios))}})
        _forget(progress)
    _show(summary)
    say(f"Tables: {out / 'simulation.md'}")


def _polynomial(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise InputError("--effect: give numbers with commas, as in --effect=-0.5,0.5.") from None


def _bandwidth_rule(text: str) -> float | str | dict[str, float]:
    if text in ("imse", "auto"):
        return text
    name, _, number = text.rpartition("=")
    try:
        return {name: float(number)} if name else float(number)
    except ValueError:
        raise InputError(_RULES) from None


def _file_names() -> list[str]:
    from markcox.simulation.tables import TABLES

    tables = [f"{table.file_stem}.csv" for table in TABLES]
    return [*tables, "summary.csv", "replications.parquet", "simulation.md"]


def _run(
    scenarios: list["Scenario"],
    replications: int,
    seed: int,
    progress: Path,
    into: Path,
    executor: Executor,
) -> "pl.DataFrame":
    import polars as pl

    from markcox.simulation.tables import TABLES
    from markcox.storage.fingerprint import code_version, digest

    progress.mkdir(exist_ok=True)
    files: list[list[Path]] = [[] for _ in scenarios]
    waiting = {}
    for start in range(0, replications, _CHUNK):
        chunk = range(start, min(start + _CHUNK, replications))
        for scenario, paths in zip(scenarios, files, strict=True):
            path = progress / f"{digest(asdict(scenario), seed, chunk, code_version())}.parquet"
            paths.append(path)
            if not path.exists():
                waiting[f"{scenario.name}: {start + 1} to {chunk.stop}"] = (scenario, chunk, path)
    if done := sum(map(len, files)) - len(waiting):
        executor.say(f"Resuming: {done} of {done + len(waiting)} parts are done.")
    executor.map("Simulate", _simulate_chunk, waiting, seed)
    executor.call("Write the tables", _write_tables, scenarios, files, into)
    summary = pl.read_csv(into / "summary.csv", schema_overrides={"effect": pl.String})
    executor.artifact("simulation", "\n".join(table.markdown(summary) for table in TABLES))
    return summary


def _simulate_chunk(job: tuple["Scenario", range, Path], seed: int) -> None:
    from markcox.simulation.scenario import replicate
    from markcox.storage.files import write_atomically

    scenario, chunk, path = job
    content = BytesIO()
    replicate(scenario, seed, chunk).write_parquet(content)
    write_atomically(path, content.getvalue())


def _write_tables(scenarios: list["Scenario"], files: list[list[Path]], into: Path) -> None:
    import polars as pl

    from markcox.simulation.tables import write_tables

    results = [pl.concat(pl.read_parquet(path.read_bytes()) for path in paths) for paths in files]
    write_tables(scenarios, results, into)


def _forget(progress: Path) -> None:
    """Removes our own files alone: finished parts, and any that a kill cut short."""
    for path in [*progress.glob("?" * 64 + ".parquet"), *progress.glob(".*.part")]:
        path.unlink()
    if not any(progress.iterdir()):
        progress.rmdir()


def _show(summary: "pl.DataFrame") -> None:
    from rich import box
    from rich.table import Table

    from markcox.simulation.tables import KEY, TABLES

    for table in TABLES:
        (_, _, _, *marks), *rows = table.rows(summary)
        shown = Table("", *marks, title=table.title, box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1))
        for column in shown.columns[1:]:
            column.justify = "right"
        for effect, model, *cells in rows:
            if effect:
                shown.add_section()
                shown.add_row(f"{effect}, {model}", style="bold")
            shown.add_row(*cells)
        console.print(shown)
    say(KEY)
