"""The command, with one transient error and one bug, both of which quote a patient id."""

from markcox.cli.main import main
from markcox.ingest import stage as ingestion
from markcox.pipeline import steps


def flaky(*arguments, ingest=ingestion.ingest, **options):
    ingestion.ingest = ingest
    raise OSError(5, "P" + "0000046")


ingestion.ingest = flaky
steps.prepare_imputations = lambda gaps, settings: gaps["subject"].cast(int)
main()
