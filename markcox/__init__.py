"""Mark-specific proportional hazards for recurrent events.

The names here are the public interface. Subpackages are internal, and may change.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from . import _fork  # noqa: F401 (it must watch for forks from the start)
from ._lazy import lazy_exports
from .errors import FitWarning, InputError

if TYPE_CHECKING:
    from markcox.api.fit import fit
    from markcox.api.gap_tables import gaps_from_events, gaps_from_intervals
    from markcox.api.result import Fit
    from markcox.releases.store import list_releases, load_release
    from markcox.simulation.generator import simulate_gaps

# In a checkout, flows/ and sql/ stand beside this folder, and an install moves them inside it. A
# Prefect deployment from git imports the checkout itself, so they must be found there too.
_checkout = Path(__file__).parent.parent
if (_checkout / "pyproject.toml").is_file() and (_checkout / "flows").is_dir():
    __path__.append(str(_checkout))

__all__ = [
    "Fit",
    "FitWarning",
    "InputError",
    "fit",
    "gaps_from_events",
    "gaps_from_intervals",
    "list_releases",
    "load_release",
    "simulate_gaps",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "Fit": ".api.result",
        "fit": ".api.fit",
        "gaps_from_events": ".api.gap_tables",
        "gaps_from_intervals": ".api.gap_tables",
        "list_releases": ".releases.store",
        "load_release": ".releases.store",
        "simulate_gaps": ".simulation.generator",
    },
)


def __dir__() -> list[str]:
    return __all__
