"""Sphinx's settings for the site that `make docs` builds, which opens from a folder, offline.

The source is the whole checkout, so that pages link to each other as they do on a git host.
"""

import re
from pathlib import Path

from sphinx.application import Sphinx

project = html_title = "markcox"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = [
    "docs/*",
    "CONTRIBUTING.md",
    *(f"{place}/README.md" for place in ("examples", "sql", "markcox/drugs/lists", "tests/data")),
]
exclude_patterns = [".*", "build", "site"]
myst_heading_anchors = 3
smartquotes = False  # which would turn the two hyphens of a flag into a dash
default_role = "literal"
napoleon_custom_sections = [("Returns", "Notes")]  # or words before a colon would pass for a type
autodoc_typehints = "none"  # the docstrings say the same in words
autodoc_member_order = "bysource"
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_copy_source = html_show_copyright = False


def add_menu(app: Sphinx, page: str, source: list[str]) -> None:
    """The menu follows the headings and links of the first page, so pages are listed once."""
    if page != root_doc:
        return
    for part in source[0].split("\n## ")[1:]:
        heading, links = part.splitlines()[0], "\n".join(re.findall(r"\]\((.+?)\)", part))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n{links}\n```\n"


def add_front_door(app: Sphinx, error: Exception | None) -> None:
    moved = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">'
    Path(app.outdir, "index.html").write_text(moved, encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_menu)
    app.connect("build-finished", add_front_door)
