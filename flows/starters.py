"""The studies that `demo` and `init` write. Their files are the user's from then on."""

import tempfile
from importlib import resources
from pathlib import Path

from markcox.flows import display
from markcox.storage.files import files_under
from markcox.storage.output import add_files


def write_demo_study(folder: Path) -> Path:
    from markcox.demo import write_demo

    with tempfile.TemporaryDirectory() as name:
        draft = Path(name)
        study = folder / write_demo(draft).relative_to(draft)
        add_files({file: (draft / file).read_bytes() for file in files_under(draft)}, folder)
    display.say(f"Wrote a synthetic registry, and its study {study}.")
    return study


def write_starter_study(folder: Path) -> None:
    templates = {
        "study.toml": resources.files("markcox.flows") / "study_template.toml",
        "cohort.sql": resources.files("markcox.sql") / "cohort_template.sql",
    }
    add_files({name: template.read_bytes() for name, template in templates.items()}, folder)
    study = folder / "study.toml"
    display.say(f"Wrote {study} and {folder / 'cohort.sql'}.")
    display.say(f"Edit the first to name your files and covariates. Then: markcox check {study}")
