"""The checks of order and of follow-up, as the frame that users see."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import ndtr

from markcox.model import status
from markcox.model.data.as_rates import whole_histories
from markcox.model.data.model_data import ModelData
from markcox.model.frames import numbers, wald_columns
from markcox.model.settings import ModelSettings
from markcox.model.solver.window_fit import WindowFit

from .exchangeability import order_statistic
from .follow_up import fit_cut_copies

_COLUMNS = ("check", "mark", "statistic", "hazard_ratio", "conf_low", "conf_high", "p_value")


def gap_checks_frame(
    data: ModelData, settings: ModelSettings, fits: Sequence[WindowFit]
) -> pl.DataFrame:
    table = whole_histories(data)
    events = table.gaps.filter("event")
    subject = events["index"].to_numpy()
    z = np.array([order_statistic(subject, events[name].to_numpy()) for name in ("gap", "mark")])
    order = pl.DataFrame(
        [
            pl.Series("check", ["order_of_gaps", "order_of_marks"]),
            numbers("statistic", z),
            numbers("p_value", 2 * ndtr(-np.abs(z))),
            pl.Series("status", np.where(np.isnan(z), status.TOO_FEW_EVENTS, status.OK)),
        ]
    )
    copies = fit_cut_copies(data, table, settings, fits)
    estimate, error = np.array([(one.estimate[0], one.std_error[0]) for one in copies]).T
    follow_up = pl.DataFrame(
        [
            pl.Series("check", ["follow_up"] * len(copies)),
            pl.Series("mark", [one.window.mark for one in copies], pl.Float64),
            numbers("statistic", estimate / error),
            *wald_columns(estimate, error, settings.confidence, "hazard_ratio"),
            pl.Series("status", [_follow_up_status(one) for one in copies]),
        ]
    )
    return pl.concat([order, follow_up], how="diagonal").select(*_COLUMNS, "status")


def _follow_up_status(fitted: WindowFit) -> str:
    """The solver's reasons speak of levels and values, which the user did not supply here."""
    return status.TOO_FEW_EVENTS if np.isnan(fitted.estimate[0]) else fitted.statuses[0]
