"""The paper's simulation study, or one of the user's own."""

from pathlib import Path

from prefect import flow
from prefect.futures import as_completed

from markcox.flows import tasks
from markcox.flows.runtime.guards import FLOW_OPTIONS, guarded_flow
from markcox.flows.runtime.runners import task_runner
from markcox.pipeline import progress
from markcox.pipeline.simulation import choose_scenarios, open_simulation, unfinished


@flow(name="markcox-simulate", flow_run_name="{replications} replications", **FLOW_OPTIONS)
@guarded_flow
def run_simulation(
    out: str | Path = "simulation",
    replications: int = 1000,
    n: int = 1000,
    effect: list[list[float]] | None = None,
    baseline: float = 0.3,
    censoring: float = 3.0,
    correlation: float = 0.25,
    bandwidth: float | str | None = None,
    degree: int = 0,
    seed: int = 0,
    workers: int | None = None,
    dask: str | None = None,
) -> Path:
    """Runs a simulation study and writes its tables, as `markcox simulate` does.

    Args:
        out: The folder to write to. An interrupted study resumes from it.
        replications: How many data sets to fit in each setting.
        n: The subjects in each data set.
        effect: One list [b1, b2, ...] per setting, for beta(v) = b1 + b2 v + ... By default, the
            paper's four settings.
        baseline: b0 in the baseline hazard exp(b0 v) (t + v).
        censoring: Follow-up is uniform from 0 to this.
        correlation: Within a subject, of gaps and of marks.
        bandwidth: A number, "imse", "auto", "share=0.2" or "events=1000".
        degree: 1 for the local-linear fit.
        seed: The same seed gives the same tables, however the work is shared out.
        workers: How many processes to use. By default, one per core.
        dask: The address of a Dask scheduler to send the tasks to.

    Returns:
        The folder, as in `run_simulation("power", effect=[[0.2, 0.5]]) / "summary.csv"`.
    """
    design = {"baseline": baseline, "censoring": censoring, "correlation": correlation}
    scenarios = choose_scenarios(effect, bandwidth, n=n, degree=degree, **design)
    with open_simulation(Path(out), scenarios, replications, seed) as (parts, output):
        with task_runner(output, workers, dask, processes=True):
            running = list(tasks.simulate_part.map(unfinished(parts)))
            with progress.step("Simulate", len(running)) as advance:
                for part in as_completed(running):
                    part.result()
                    advance()
        tables = tasks.write_simulation_tables(parts, output.staging, wait_for=running)
        tasks.publish_simulation(parts, output, tables)
    return output.folder
