"""Results of stages, kept under a key that covers all they depend on.

The cache is private and disposable. An entry appears by one rename and is checked against its
digests whenever it is found, so a kill or a damaged file costs only the time to make it again.
"""

import pickle
import re
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .files import folder_digests, locked, make_private, read_json, remove_tree, write_json
from .fingerprint import code_version, digest

_INDEX = "index.json"
_CONTENT = "content"
_VALUE = "value.pickle"
_DRAFT = "draft-"
_LAST_GOOD = "last_good_run.json"
_USED = "used"
_OUR_NAMES = re.compile(rf"{_USED}|{_DRAFT}\w+|[a-z]+-[0-9a-f]{{32}}")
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


@contextmanager
def looking_up(cache: Path, key: str) -> Iterator[Entry | None]:
    """Yields the entry, or None. Others who want it wait, so that it is made only once."""
    # Steps may run on other machines, so the keys that a run used are noted in the folder.
    used = make_private(make_private(cache) / _USED)
    (used / key).touch()
    with locked(used / f"{key}.lock"):
        yield _read_entry(cache / key)


@contextmanager
def pruning(cache: Path) -> Iterator[None]:
    """Afterwards, keeps only what this run used; if it failed, also what the last good run did.

    The caller must hold the folder against other runs.
    """
    _remove([make_private(cache) / _USED, *cache.glob(f"{_DRAFT}*")])
    try:
        yield
    except BaseException:
        _keep_only(cache, _used_keys(cache) | set(read_json(cache / _LAST_GOOD) or {}))
        raise
    used = _used_keys(cache)
    with suppress(OSError):  # a full disk is no reason not to prune
        write_json(cache / _LAST_GOOD, dict.fromkeys(used))
    _keep_only(cache, used)


def _used_keys(cache: Path) -> set[str]:
    return {path.name for path in (cache / _USED).glob("*") if not path.suffix}


def _keep_only(cache: Path, keys: set[str]) -> None:
    _remove(place for place in cache.iterdir() if place.name not in keys)


def _remove(places: Iterable[Path]) -> None:
    for place in list(places):
        if _OUR_NAMES.fullmatch(place.name):
            with suppress(OSError):  # a remote task may still be writing; the next run tries again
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
    """Makes the entry at `place`, which is the cache's folder and the key."""
    draft = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=place.parent))
    try:
        facts = fill(make_private(draft / _CONTENT)) or {}
        digests = folder_digests(draft / _CONTENT)
        write_json(draft / _INDEX, {"check": digest(digests, facts), "facts": facts})
        try:
            draft.rename(place)
        except OSError:
            # Where the file system has no locks, two tasks may both get here. The first is kept.
            if (first := _read_entry(place)) is None:
                raise
            return first
        return Entry(place / _CONTENT, digests, facts)
    finally:
        remove_tree(draft)
