"""Mark-specific proportional hazards for recurrent events.

The names here are the public interface. Subpackages are internal, and may change.
"""

from typing import TYPE_CHECKING

from ._lazy import lazy_exports
from .errors import FitWarning, InputError

if TYPE_CHECKING:
    from .api import fit
    from .model.result import Fit
    from .simulation.generator import simulate_gaps
    from .store import list_releases, load_release

__all__ = [
    "Fit",
    "FitWarning",
    "InputError",
    "fit",
    "list_releases",
    "load_release",
    "simulate_gaps",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "Fit": ".model.result",
        "fit": ".api",
        "list_releases": ".store",
        "load_release": ".store",
        "simulate_gaps": ".simulation.generator",
    },
)


def __dir__() -> list[str]:
    return __all__
