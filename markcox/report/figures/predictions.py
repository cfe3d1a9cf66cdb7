"""Predicted chances, the mark given the gap, and the baseline hazard."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import polars as pl
from matplotlib.axes import Axes

from markcox.model.data.scale import MarkScale
from markcox.report.wording import Wording

from .axes import mark_axis
from .chart import BROAD, MOST_SERIES, Chart, Panel, line_style

if TYPE_CHECKING:
    from markcox.model.inference_results import InferenceResults

MOST_GROUPS = 6  # of strata or profiles; the CSV files have them all
Lines = list[tuple[str, pl.DataFrame]]


def _panels(
    frame: pl.DataFrame,
    by: str,
    lines_by: list[str],
    name_line: Callable[..., str],
    draw: Callable[[Lines, Axes], None],
    untitled: str = "",
) -> list[Panel]:
    panels = []
    for (title,), rows in list(frame.partition_by(by, as_dict=True).items())[:MOST_GROUPS]:
        found = list(rows.partition_by(lines_by, as_dict=True).items())
        lines = [(name_line(*key), line) for key, line in found[:: -(-len(found) // MOST_SERIES)]]
        legend = [(label, line_style(k)) for k, (label, _) in enumerate(lines)]
        panels.append(Panel(str(title or untitled), partial(draw, lines), legend=legend))
    return panels


def _over_time(axes: Axes, lines: Lines, column: str, top: Any, words: Wording) -> None:
    for k, (_, line) in enumerate(lines):
        axes.plot(line["day"], line[column].to_numpy(), **line_style(k))
    axes.set_xlim(left=0)
    axes.set_ylim(0, 1.05 * (top or 1))
    axes.set_xlabel(words.time_axis)
    axes.locator_params(nbins=5)


def incidence_chart(incidence: pl.DataFrame, words: Wording) -> Chart:
    events = incidence.filter(pl.col("outcome") == "event")

    def draw(lines: Lines, axes: Axes) -> None:
        _over_time(axes, lines, "probability", events["probability"].max(), words)
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        axes.set_ylabel("Predicted chance")

    caption = (
        f"The chance that the next {words.event.one} has come by each time, and that its "
        f"{words.mark.one} is in each range."
    )
    panels = _panels(events, "profile", ["mark_low", "mark_high"], words.mark_range, draw)
    return Chart("prediction", caption, panels, BROAD, words.model_caveats)


def density_chart(density: pl.DataFrame, scale: MarkScale, words: Wording) -> Chart:
    # The far tail is flat but for single events, and would squeeze the rest.
    peak = pl.col("density").max().over("profile", "day")
    visible = density.filter(pl.col("density") > 0.01 * peak)["mark"]
    if len(visible):
        density = density.filter(pl.col("mark").is_between(visible.min(), visible.max()))
    top = density.select(pl.col("density").max()).item()

    def draw(lines: Lines, axes: Axes) -> None:
        for k, (_, line) in enumerate(lines):
            x = scale.to_unit(line["mark"].to_numpy())
            axes.plot(x, line["density"].to_numpy(), **line_style(k))
        axes.margins(x=0)
        axes.set_ylim(0, 1.05 * (top or 1))
        axes.locator_params(axis="y", nbins=5)
        axes.set_ylabel(f"Density, per {words.mark_unit or 'unit'}")
        mark_axis(axes, scale, words)

    given = "day of" if words.method == "rates" else "length of the gap before"
    caption = (
        f"Which {words.mark.many} are likely, given the {given} the {words.event.one}. Higher is "
        "more likely."
    )
    panels = _panels(density, "profile", ["day"], lambda day: f"At {words.time(day)}", draw)
    return Chart("mark_density", caption, panels, BROAD, words.model_caveats)


def baseline_chart(baseline: pl.DataFrame, words: Wording) -> Chart:
    def draw(lines: Lines, axes: Axes) -> None:
        _over_time(axes, lines, "cumulative_hazard", baseline["cumulative_hazard"].max(), words)
        axes.set_ylabel(f"Cumulative {words.hazard}, per {words.mark_unit or 'unit'}")

    caption = (
        f"The cumulative baseline {words.hazard} at each {words.mark.one}: that of a "
        f"{words.subject.one} at every reference level, with every number at 0. It is steepest "
        f"when {words.event.many} are most likely."
    )
    if baseline["stratum"].n_unique() > MOST_GROUPS:
        caption += f" The first {MOST_GROUPS} strata are drawn; baseline_hazard.csv has the rest."

    panels = _panels(baseline, "stratum", ["mark"], words.model, draw, f"Baseline {words.hazard}")
    return Chart("baseline_hazard", caption, panels, BROAD, words.model_caveats)


def prediction_charts(extras: "InferenceResults", scale: MarkScale, words: Wording) -> list[Chart]:
    """What could not be estimated is left out. The table says why."""
    charts = []
    if extras.incidence is not None:
        charts.append(incidence_chart(extras.incidence.drop_nulls("probability"), words))
    if extras.mark_density is not None:
        charts.append(density_chart(extras.mark_density.drop_nulls("density"), scale, words))
    if extras.baseline_hazard is not None:
        charts.append(baseline_chart(extras.baseline_hazard.drop_nulls("cumulative_hazard"), words))
    return [chart for chart in charts if chart.panels]
