"""What the terminal shows. Redirected to a log, it gets one plain line a step."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

# Users' text stays text.
console = Console(markup=False, highlight=False, emoji=False)
_error_console = Console(markup=False, highlight=False, emoji=False, stderr=True)

_progress = Progress(
    SpinnerColumn("line"),
    TextColumn("{task.description}", markup=False),
    BarColumn(),
    TextColumn("{task.fields[count]}"),
    TimeElapsedColumn(),
    console=console,
    transient=True,
    refresh_per_second=4,
    redirect_stderr=False,
)


def say(text: str, style: str | None = None) -> None:
    console.print(text, style=style, soft_wrap=True)


def show_fault(text: str) -> None:
    _error_console.print(text, style="red", soft_wrap=True)


@contextmanager
def live() -> Iterator[None]:
    """Steps that run inside this show a progress bar."""
    if not console.is_interactive or _progress.live.is_started:
        yield
        return
    with _progress:
        yield


@contextmanager
def step(title: str, parts: int | None = None) -> Iterator[Callable[[], None]]:
    """Yields the function to call as each of the step's `parts` is done."""
    bar = _progress.add_task(title, total=parts, count="")
    started, done = time.monotonic(), 0

    def advance() -> None:
        nonlocal done
        done += 1
        _progress.update(bar, completed=done, count=f"{done}/{parts}")
        if parts and parts >= 50 and done % (parts // 10) == 0 and not console.is_interactive:
            say(f"{title}: {done}/{parts}", "dim")

    try:
        yield advance
    finally:
        _progress.remove_task(bar)
    say(f"{title}: {time.monotonic() - started:.1f} s", "dim")
