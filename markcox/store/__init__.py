"""Whatever outlives a run: output folders, the cache, and the store of releases."""

from .release import Release
from .store import list_releases, load_release

__all__ = ["Release", "list_releases", "load_release"]
