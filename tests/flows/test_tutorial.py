"""The tutorial's commands and edits work as written, and print what it says."""

import re
import shlex
from pathlib import Path

from markcox.pipeline import progress

TUTORIAL = (Path(__file__).parents[2] / "docs/tutorial.md").read_text(encoding="utf-8")


def edit(study, diff):
    for change in diff.split("\n\n"):
        old, *new = (line[1:] + "\n" for line in change.splitlines())
        text = study.read_text(encoding="utf-8")
        assert text.count("\n" + old) == 1, old
        study.write_text(text.replace("\n" + old, "\n" + "".join(new)), encoding="utf-8")


def assert_shown_in(said, shown):
    """In order, and however the lines are wrapped. Ruled lines are left out."""
    rest = " ".join(said.replace("─", "").split())
    for passage in shown.split("...\n"):
        words = " ".join(passage.split())
        assert words in rest
        rest = rest[rest.index(words) :]


def test_the_tutorial_runs_as_written(markcox, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(progress.console, "size", (80, 24))
    commands = []
    for kind, block in re.findall(r"(?s)```(\w+)\n(.*?)```", TUTORIAL):
        if kind == "diff":
            edit(Path("study/study.toml"), block)
            continue
        for session in block.split("$ ")[1:]:
            line, _, shown = session.partition("\n")
            program, *arguments = shlex.split(line)
            commands.append(arguments[0] if program == "markcox" else program)
            said = Path(*arguments).read_text("utf-8") if program == "cat" else markcox(*arguments)
            assert_shown_in(said, shown)
    assert commands == ["demo", "init", "check", "run", "show", "run", "show", "cat"]
    named = re.findall(r"`((?:results|registry|study)/[^`]*)`", TUTORIAL)
    assert len(named) > 10 and [path for path in named if not Path(path).exists()] == []
