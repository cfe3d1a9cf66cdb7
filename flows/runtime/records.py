"""What Prefect's UI and automations are told: log lines, tables and events. All can be shared."""

import re
from datetime import UTC, datetime
from pathlib import Path

from prefect.artifacts import create_markdown_artifact
from prefect.events import emit_event
from prefect.logging.handlers import APILogHandler
from prefect.runtime import flow_run

from markcox.pipeline import progress
from markcox.pipeline.refresh import RefreshOutcome
from markcox.storage.fingerprint import digest

_to_prefect = APILogHandler()
_to_prefect.addFilter(lambda record: flow_run.id is not None)
progress.log.addHandler(_to_prefect)


def folder_key(folder: Path) -> str:
    """A name for Prefect that differs between two folders, even two with the same name."""
    name = re.sub("[^a-z0-9]+", "-", folder.absolute().name.lower())
    return f"{name}-{digest(folder.resolve())[:6]}".strip("-")


def show_tables(markdown: dict[str, str], folder: Path) -> None:
    """Prefect keeps the artifacts of one key as a history, so each folder has its own keys."""
    for kind, text in markdown.items():
        create_markdown_artifact(text, key=f"markcox-{folder_key(folder)}-{kind}")


def emit_outcome(outcome: RefreshOutcome, store: Path) -> None:
    emit_event(
        f"markcox.refresh.{outcome.status.lower()}",
        {
            "prefect.resource.id": f"markcox.store.{folder_key(store)}",
            "prefect.resource.name": str(store),
        },
        payload={
            "release": outcome.release,
            "folder": str(outcome.folder),
            "changes": list(outcome.changes),
            "reasons": list(outcome.reasons),
        },
    )
    if outcome.status == "Held":
        # Prefect names a state's event after the state, so an automation on failed runs would
        # not hear of a held one.
        emit_event(
            "prefect.flow-run.Failed",
            {
                "prefect.resource.id": f"prefect.flow-run.{flow_run.id}",
                "prefect.resource.name": str(flow_run.name),
                "prefect.state-message": str(outcome),
                "prefect.state-name": "Held",
                "prefect.state-type": "FAILED",
                "prefect.state-timestamp": datetime.now(UTC).isoformat(),
            },
        )
