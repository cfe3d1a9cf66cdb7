"""The command, with a report that waits until the file `paused` is removed."""

import time
from pathlib import Path

from markcox import report
from markcox.cli.main import main


def pause(results, into):
    Path("paused").touch()
    while Path("paused").exists():
        time.sleep(0.1)


report.write_report = pause
main()
