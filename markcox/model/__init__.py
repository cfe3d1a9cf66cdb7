"""The estimator. It works on arrays and does no I/O.

`prepare` builds the arrays once, `choose_windows` settles the bandwidths, `fit_window` is the task
for one mark, and `Fit` gathers the results.
"""

from typing import TYPE_CHECKING

from .._lazy import lazy_exports

if TYPE_CHECKING:
    from .bandwidth import WindowChoice, choose_windows
    from .extras import Extras, check_requests, compute_extras
    from .problem import Problem, prepare
    from .result import Fit
    from .threads import single_threaded_blas
    from .window_fit import Window, WindowFit, fit_window

__all__ = [
    "Extras",
    "Fit",
    "Problem",
    "Window",
    "WindowChoice",
    "WindowFit",
    "check_requests",
    "choose_windows",
    "compute_extras",
    "fit_window",
    "prepare",
    "single_threaded_blas",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "Extras": ".extras",
        "Fit": ".result",
        "Problem": ".problem",
        "Window": ".window_fit",
        "WindowChoice": ".bandwidth",
        "WindowFit": ".window_fit",
        "check_requests": ".extras",
        "choose_windows": ".bandwidth",
        "compute_extras": ".extras",
        "fit_window": ".window_fit",
        "prepare": ".problem",
        "single_threaded_blas": ".threads",
    },
)
