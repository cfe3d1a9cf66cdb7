"""Checks a gap table, and parts it into gaps and subjects, sorted so that row order is moot."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from markcox.errors import InputError, did_you_mean
from markcox.model.arrays import IntArray, spans
from markcox.model.settings import GAP_COLUMNS, ModelSettings

_ROWS_A_CHECK = 100_000  # so that checking the covariates never copies the whole table


@dataclass(frozen=True)
class GapTable:
    gaps: pl.DataFrame  # index (of the subject), gap, event, mark, is_first; sorted
    subjects: pl.DataFrame  # subject and its other columns; sorted by the id as text

    def keeping(self, subjects: pl.Series) -> "GapTable":
        renumbered = subjects.cast(pl.Int32).cum_sum() - 1
        gaps = self.gaps.filter(subjects.gather(self.gaps["index"]))
        return GapTable(
            gaps.with_columns(index=renumbered.gather(gaps["index"])),
            self.subjects.filter(subjects),
        )


def read_gap_table(table: pl.DataFrame, settings: ModelSettings) -> GapTable:
    for name in (*GAP_COLUMNS, *settings.columns):
        if name not in table.columns:
            raise InputError(
                f"The gap table has no column '{name}'."
                + (did_you_mean(name, table.columns) or " Add it, or correct the name.")
            )
    if table.is_empty():
        raise InputError("The gap table has no rows, so there is too little data to fit.")
    _refuse(table["subject"].is_null(), "subject", "this is empty. Every gap needs its subject.")
    gaps = _checked_gaps(table, settings).with_columns(index=_subject_index(table["subject"]))
    index, is_censored = gaps["index"].to_numpy(), ~gaps["event"].to_numpy()
    _refuse(
        pl.Series(is_censored & (np.bincount(index, is_censored) > 1)[index]),
        "event",
        "this subject has a second censored gap. Only its last gap can be censored: look for "
        "repeated rows, or one id used for two subjects.",
    )
    is_first = _first_gaps(gaps, table, settings.order_by) if settings.first_gap_only else None
    return GapTable(
        _sorted(gaps.with_columns(is_first=is_first)), _subjects(table, index, settings)
    )


def _sorted(gaps: pl.DataFrame) -> pl.DataFrame:
    """By subject, gap, event and mark. Four keys are slow, so one rough key places most rows."""
    with np.errstate(over="ignore"):  # the bits of a positive float rise with it
        rough_gap = np.abs(gaps["gap"].to_numpy()).astype(np.float32).view(np.int32)
    key = gaps["index"].to_numpy().astype(np.int64) << 32 | rough_gap
    order = np.argsort(key)
    repeats = np.diff(key[order]) == 0
    is_tied = np.append(repeats, False) | np.append(False, repeats)
    tied = order[is_tied]
    exact = gaps[tied].select(pl.arg_sort_by("index", "gap", "event", "mark", "is_first"))
    order[is_tied] = tied[exact.to_series().to_numpy()]
    return gaps[order]


def _refuse(is_faulty: pl.Series, column: str, fault: str) -> None:
    if is_faulty.any():
        rows = is_faulty.arg_true()
        others = " and others" if len(rows) > 1 else ""
        raise InputError(f"The gap table, row {rows[0] + 1}{others}, {column}: {fault}")


def _numbers(column: pl.Series) -> pl.Series:
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean or column.is_null().all()):
        raise InputError(
            f"The gap table, {column.name}: this column holds {column.dtype.base_type()}. "
            "Convert it to numbers."
        )
    return column.cast(pl.Float64).fill_nan(None)


def _checked_gaps(table: pl.DataFrame, settings: ModelSettings) -> pl.DataFrame:
    gap, event, mark = (_numbers(table[name]) for name in ("gap", "event", "mark"))
    _refuse(gap.is_null(), "gap", "this is empty. Give the time since the last event.")
    _refuse(
        (gap < 0) | gap.is_infinite(),
        "gap",
        "this is negative or infinite. Check the order of the dates that it came from.",
    )
    _refuse(
        ((event != 0) & (event != 1)).fill_null(True),
        "event",
        "this is neither 1 nor 0. Write 1 for an event and 0 for a censored gap.",
    )
    gaps = pl.DataFrame([gap, event == 1, mark]).with_columns(pl.when("event").then("mark"))
    _refuse(gaps["mark"].is_infinite(), "mark", "this is infinite. Leave an unknown mark empty.")
    if settings.transform != "identity":
        _refuse(
            gaps["mark"] < 0,
            "mark",
            f"this is negative, which the {settings.transform} transform cannot take. Leave an "
            "unknown mark empty, or use the identity transform.",
        )
    return gaps


def _subject_index(ids: pl.Series) -> pl.Series:
    """Ids are ranked as text, so that a seeded split is the same for 7 and "7"."""
    if not ids.dtype.is_numeric():
        ids = ids.cast(pl.String)
    run = ids.rle_id()  # a subject's rows are usually together, and one of them will do
    heads = ids.filter(run.ne_missing(run.shift()))
    return (heads.cast(pl.String).rank("dense").cast(pl.Int32) - 1).gather(run)


def _first_gaps(gaps: pl.DataFrame, table: pl.DataFrame, order_by: str | None) -> pl.Series:
    if order_by is None:
        _refuse(
            ~gaps["event"] & ~gaps["index"].is_last_distinct(),
            "event",
            "this censored gap is not its subject's last row, so the rows are not in time order. "
            "For first_gap_only, sort them, or set order_by to a column that numbers the gaps.",
        )
        return gaps["index"].is_first_distinct()
    order = table[order_by]
    if not order.dtype.is_temporal():
        order = _numbers(order)
    ordered = pl.DataFrame({"index": gaps["index"], "order": order})
    _refuse(
        order.is_null() | ordered.is_duplicated(),
        order_by,
        "this is empty, or repeated within a subject. Number each subject's gaps in time order.",
    )
    return ordered.select(pl.col("order") == pl.col("order").min().over("index")).to_series()


def _subjects(table: pl.DataFrame, index: IntArray, settings: ModelSettings) -> pl.DataFrame:
    columns = [table[name] for name in settings.subject_columns]
    for column in columns:
        if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
            raise InputError(
                f"The gap table, {column.name}: convert this column to numbers or text."
            )
    first_row = np.full(index.max() + 1, table.height, dtype=np.uint32)
    np.minimum.at(first_row, index, np.arange(table.height, dtype=np.uint32))
    subjects = pl.DataFrame([table["subject"], *columns])[first_row]
    for name in _changing(pl.DataFrame(columns), index):
        _refuse(
            table[name].ne_missing(subjects[name].gather(index)),
            name,
            "this changes within a subject. The model needs one value a subject, such as the "
            "value at the start of follow-up, on each of its rows.",
        )
    return subjects


def _changing(columns: pl.DataFrame, index: IntArray) -> Iterator[str]:
    """The columns in which a row differs from its subject's row before."""
    is_grouped = np.count_nonzero(np.diff(index)) == index.max()
    order = None if is_grouped else np.argsort(index)
    for block in spans(columns.height - 1, _ROWS_A_CHECK):
        with_next = slice(block.start, block.stop + 1)
        rows = with_next if order is None else order[with_next]
        is_same_subject = pl.Series(np.diff(index[rows]) == 0)
        for column in columns[rows]:
            later, earlier = column[1:], column[:-1]
            differs = later.ne_missing(earlier) if column.has_nulls() else later != earlier
            if (differs & is_same_subject).any():
                yield column.name
