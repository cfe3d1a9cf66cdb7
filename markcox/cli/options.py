"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study file.")]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write to.")]
StoreFolder = Annotated[Path, Option("--store", metavar="DIR", help="The folder of releases.")]
Direct = Annotated[
    bool,
    Option("--direct", help="Run without Prefect: the same numbers, and no wait for a server."),
]
Workers = Annotated[
    int | None,
    Option("--workers", min=1, metavar="N", help="Fits to run at once; by default, one per core."),
]
Dask = Annotated[
    str | None,
    Option("--dask", metavar="ADDRESS", help="Send the tasks to the Dask scheduler at ADDRESS."),
]
