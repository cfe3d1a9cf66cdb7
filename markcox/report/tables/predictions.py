"""Tables of predicted chances: for profiles, and averaged over the cohort."""

import polars as pl

from markcox.report.formats.table import Cell, Row, Table
from markcox.report.wording import Wording, capital
from markcox.text import percent

from .supplementary import Record, flag, indexed, not_estimable, ratio_headings


def prediction_table(probabilities: pl.DataFrame, words: Wording) -> Table:
    title = f"Predicted chance of the next {words.event.one}, by its {words.mark.one}"
    return _chances_table(probabilities, title, "Profile", words)


def average_table(averages: pl.DataFrame, words: Wording) -> Table:
    names = [words.coefficient(*key) for key in averages.select("covariate", "level").rows()]
    title = f"Mean chance of the next {words.event.one}, if all {words.subject.many} had one value"
    return _chances_table(averages.with_columns(profile=pl.Series(names)), title, "Set to", words)


def _chances_table(chances: pl.DataFrame, title: str, stub: str, words: Wording) -> Table:
    event, mark = words.event.one, words.mark.one
    others = {"none": f"No {event}", "unknown_mark": f"{capital(event)}: unknown {mark}"}
    days, keys = chances["day"].unique().sort(), ("profile", "outcome", "mark_low", "mark_high")
    found, rows = indexed(chances, *keys, "day"), []
    for (profile,), own in chances.partition_by("profile", as_dict=True).items():
        rows.append(Row(str(profile)))
        for key in own.select(keys).unique(maintain_order=True).rows():
            label = others.get(key[1]) or f"{capital(event)}: {words.mark_range(*key[2:])}"
            cells = (cell for day in days for cell in _chance_cells(found[(*key, day)], words))
            rows.append(Row(label, tuple(cells), indented=True))
    return Table(
        title=title,
        stub=stub,
        columns=tuple(
            (f"By {words.time(day)}", heading)
            for day in days
            for heading in ratio_headings(words, "Chance")
        ),
        rows=tuple(rows),
        notes=(
            "Each group's chances add up to 100%, apart from rounding. CI: confidence interval.",
            *words.model_caveats,
        ),
    )


def _chance_cells(record: Record, words: Wording) -> list[Cell]:
    chance, low, high = record["probability"], record["conf_low"], record["conf_high"]
    if chance is None:
        return [not_estimable(record["status"]), Cell()]
    footnote = flag(record["status"], words)
    if low is None or high is None:
        return [Cell(percent(chance), footnote=footnote), Cell()]
    return [Cell(percent(chance)), Cell(f"({percent(low)}, {percent(high)})", footnote=footnote)]
