"""Small functions on text that several stages share."""

import os
import re
import shlex
import subprocess
import unicodedata
from functools import lru_cache
from pathlib import Path


def fold(text: str) -> str:
    """What spellings that differ only in case, spaces or Unicode form have in common."""
    return " ".join(unicodedata.normalize("NFKC", text).lower().split())


def tidy(header: str) -> str:
    """A column's name in SQL: lower case, with _ for spaces."""
    text = unicodedata.normalize("NFKC", header).replace("\ufeff", "").replace("\0", "")
    return "_".join(text.lower().split())


@lru_cache(4096)
def squash(header: str) -> str:
    """What `Patient ID`, `patient_id` and `PatientId` have in common."""
    return re.sub(r"[\W_]", "", tidy(header))


def percent(share: float) -> str:
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"


def quoted(path: Path) -> str:
    """A path as one word of a command that the user may paste."""
    return subprocess.list2cmdline([path]) if os.name == "nt" else shlex.quote(str(path))
