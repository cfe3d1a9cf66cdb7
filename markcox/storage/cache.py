"""Results of stages, kept under a key that covers all they depend on.

The cache is private and disposable. An entry appears by one rename and is checked against its
digests whenever it is found, so a kill or a damaged file costs only the time to make it again.
"""

import pickle
import re
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from .files import folder_digests, make_private, read_json, remove_tree, write_json
from .fingerprint import code_version, digest

_INDEX = "index.json"
_CONTENT = "content"
_VALUE = "value.pickle"
_DRAFT = "draft-"
_LAST_GOOD = "last_good_run.json"
_OUR_NAMES = re.compile(rf"{_DRAFT}\w+|[a-z]+-[0-9a-f]{{32}}")
_MEMORY_BYTES = 2**30  # of values that a process keeps loaded, besides the newest

_loaded: OrderedDict[str, tuple[Any, int]] = OrderedDict()
_loading = threading.Lock()


@dataclass(frozen=True)
class Entry:
    """What tasks hand each other in place of data."""

    folder: Path
    digests: dict[str, str]
    facts: dict[str, Any]  # small things that the next key needs

    def value(self) -> Any:
        """What `save_value` saved. A process reads it once, however many of its tasks ask."""
        identity, path = self.digests[_VALUE], self.folder / _VALUE
        with _loading:
            if identity not in _loaded:
                while sum(size for _, size in _loaded.values()) > _MEMORY_BYTES:
                    _loaded.popitem(last=False)
                with path.open("rb") as file:
                    _loaded[identity] = pickle.load(file), file.tell()
            _loaded.move_to_end(identity)
            return _loaded[identity][0]


def save_value(value: Any, into: Path) -> None:
    with (into / _VALUE).open("wb") as file:
        pickle.dump(value, file, protocol=pickle.HIGHEST_PROTOCOL)


# Writes into the empty folder that it is given, and may return the entry's facts.
Filler = Callable[[Path], dict[str, Any] | None]


def cache_key(stage: str, *depends_on: Any) -> str:
    return f"{stage}-{digest(code_version(), *depends_on)[:32]}"


class Cache:
    """As a context, prunes itself. Whoever opens it must hold the folder against other runs."""

    def __init__(self, folder: Path) -> None:
        self.folder = make_private(folder)
        self._wanted: set[str] = set()
        self._turns: dict[str, threading.Lock] = {}

    def turn(self, key: str) -> threading.Lock:
        """Held while finding or making an entry, so that variants run at once make it once."""
        return self._turns.setdefault(key, threading.Lock())

    def find(self, key: str) -> Entry | None:
        self._wanted.add(key)
        return _read_entry(self.folder / key)

    def __enter__(self) -> Self:
        self._remove(self.folder.glob(f"{_DRAFT}*"))
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        """Keeps what this run asked for; after a failure, what the last good run did too."""
        kept = self._wanted
        with suppress(OSError):  # a full disk is no reason not to prune
            if failure:
                kept = kept | set(read_json(self.folder / _LAST_GOOD) or {})
            else:
                write_json(self.folder / _LAST_GOOD, dict.fromkeys(kept))
        self._remove(place for place in self.folder.iterdir() if place.name not in kept)

    def _remove(self, places: Iterable[Path]) -> None:
        for place in list(places):
            if _OUR_NAMES.fullmatch(place.name):
                with suppress(OSError):  # a remote task may still be writing; next time will do
                    remove_tree(place)


def _read_entry(place: Path) -> Entry | None:
    if not place.exists():
        return None
    index = read_json(place / _INDEX) or {}
    digests, facts = folder_digests(place / _CONTENT), index.get("facts", {})
    if index.get("check") == digest(digests, facts):
        return Entry(place / _CONTENT, digests, facts)
    remove_tree(place)
    return None


def build_entry(place: Path, fill: Filler) -> Entry:
    """Makes the entry at `cache.folder / key`. This is the part that runs on a worker."""
    draft = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=place.parent))
    try:
        facts = fill(make_private(draft / _CONTENT)) or {}
        digests = folder_digests(draft / _CONTENT)
        write_json(draft / _INDEX, {"check": digest(digests, facts), "facts": facts})
        try:
            draft.rename(place)
        except OSError:
            # Variants may both make a fit, and Dask may run a task twice. The first is kept.
            if (first := _read_entry(place)) is None:
                raise
            return first
        return Entry(place / _CONTENT, digests, facts)
    finally:
        remove_tree(draft)
