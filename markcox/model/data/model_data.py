"""A gap table as the arrays that every fit shares."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from markcox.errors import InputError
from markcox.findings import Note
from markcox.model.arrays import FloatArray, IntArray
from markcox.model.kernels import KERNELS
from markcox.model.settings import Covariate, Kernel, ModelSettings
from markcox.model.threads import single_threaded_blas

from .design import Design, build_design
from .gap_table import GapTable, read_gap_table
from .risk_sets import Timeline, build_timeline
from .scale import MarkScale
from .terms import Term, code, describe, level_text, merge_spellings
from .unknown_marks import KnownMarkModel, fit_known_mark_model

_INDEX = pl.col("index")  # sorted, so a subject's gaps are neighbours
_IS_ALONE = _INDEX.ne_missing(_INDEX.shift(1)) & _INDEX.ne_missing(_INDEX.shift(-1))
# A gap is in the fit if it ends in an event, or is all that its subject has.
_IN_FIT = pl.coalesce("is_first", pl.col("event") | _IS_ALONE)


@dataclass(frozen=True)
class Counts:
    subjects: int
    gaps: int
    events: int
    unknown_marks: int
    marks_outside_range: int
    subjects_dropped: int
    strata: int | None
    clusters: int | None


@dataclass(frozen=True)
class Events:
    """Sorted by subject."""

    subject: IntArray
    gap: IntArray  # its place in the timeline
    slot: IntArray
    weight: FloatArray  # 1 / the subject's number of events
    mark: FloatArray  # in the user's units; NaN if unknown
    unit_mark: FloatArray


@dataclass(frozen=True, repr=False)  # a repr would put patients' rows in logs
class ModelData:
    table: GapTable  # of the subjects analysed, with covariates as coded
    design: Design
    timeline: Timeline
    events: Events
    scale: MarkScale
    kernel: Kernel
    degree: int
    strata: pl.Series | None  # their names, in the order of their numbers
    cluster_sums: csr_array | None  # clusters x subjects
    known_marks: KnownMarkModel | None
    counts: Counts
    notes: tuple[Note, ...]

    @property
    def marked_weight(self) -> FloatArray:
        """Each event's weight in a mark-specific fit, before the kernel."""
        weight = np.where(np.isnan(self.events.mark), 0, self.events.weight)
        if self.known_marks is None:
            return weight
        return np.divide(weight, self.known_marks.probability, out=weight, where=weight > 0)

    @property
    def working_bytes(self) -> int:
        """About what one fit holds at its peak."""
        rows = self.counts.subjects + len(self.timeline.slot_time) * (1 + 2 * self.degree)
        return 8 * rows * self.design.z.shape[1]

    def kernel_weight(self, mark: float, bandwidth: float) -> FloatArray:
        return KERNELS[self.kernel]((self.events.unit_mark - self.scale.to_unit(mark)) / bandwidth)

    def analysed_gaps(self) -> pl.DataFrame:
        gaps = self.table.gaps
        subjects = self.table.subjects.cast({pl.selectors.enum(): pl.String})[gaps["index"]]
        own = gaps.select("gap", pl.col("event").cast(pl.Int8), "mark", in_fit=_IN_FIT)
        return pl.DataFrame([subjects["subject"], *own, *subjects.drop("subject")])


def prepare(gaps: pl.DataFrame, settings: ModelSettings) -> ModelData:
    notes: list[Note] = []
    whole = read_gap_table(gaps, settings)
    table = _complete_subjects(_coded(whole, settings, notes), notes)
    subjects = table.subjects
    design = build_design([describe(c, subjects[c.name]) for c in settings.covariates], subjects)

    rows = table.gaps.filter(_IN_FIT)
    subject, is_event = rows["index"].to_numpy(), rows["event"].to_numpy()
    weight = 1 / np.bincount(subject)[subject]
    strata, stratum = _numbered(subjects, settings.strata)
    timeline = build_timeline(subject, rows["gap"].to_numpy(), weight, stratum)
    marks = rows["mark"].to_numpy()[is_event]
    scale = _mark_scale(marks, settings)
    own = np.flatnonzero(is_event).astype(np.int32)
    events = Events(subject[own], own, timeline.slot[own], weight[own], marks, scale.to_unit(marks))
    cluster_sums = _cluster_sums(subjects, settings.cluster)
    counts = Counts(
        subjects=subjects.height,
        gaps=rows.height,
        events=len(marks),
        unknown_marks=int(np.isnan(marks).sum()),
        marks_outside_range=int(((marks < scale.low) | (marks > scale.high)).sum()),
        subjects_dropped=whole.subjects.height - subjects.height,
        strata=None if strata is None else len(strata),
        clusters=None if cluster_sums is None else cluster_sums.shape[0],
    )
    known_marks = None
    if settings.unknown_mark_model is not None and 0 < counts.unknown_marks < counts.events:
        gap = timeline.slot_time[events.slot]
        known_marks = _known_marks(settings.unknown_mark_model, subjects, events, gap)
    return ModelData(
        table=table,
        design=design,
        timeline=timeline,
        events=events,
        scale=scale,
        kernel=settings.kernel,
        degree=settings.degree,
        strata=strata,
        cluster_sums=cluster_sums,
        known_marks=known_marks,
        counts=counts,
        notes=tuple(notes),
    )


def _coded(table: GapTable, settings: ModelSettings, notes: list[Note]) -> GapTable:
    covariates = {
        name: Covariate(name) for name in settings.unknown_mark_model or () if name != "gap"
    }
    covariates |= {covariate.name: covariate for covariate in settings.covariates}
    ids = table.subjects["subject"]
    columns = [ids]
    for column in table.subjects.drop("subject"):
        if column.name in covariates:
            _refuse_copy_of_id(column, ids)
            column = code(covariates[column.name], column, notes)
        elif column.dtype.is_float():
            column = column.fill_nan(None)
        else:
            column = merge_spellings(column, notes)
        columns.append(column)
    return GapTable(table.gaps, pl.DataFrame(columns))


def _refuse_copy_of_id(column: pl.Series, ids: pl.Series) -> None:
    if len(ids) <= 20 and column.dtype.is_numeric():  # so few could match by chance
        return
    pairs = ((level_text(column[row]), level_text(ids[row])) for row in range(min(len(ids), 1000)))
    if all(value.lstrip("0") == subject.lstrip("0") for value, subject in pairs):
        raise InputError(
            f"covariate '{column.name}': this is the subject's id. Remove it from the covariates."
        )


def _complete_subjects(table: GapTable, notes: list[Note]) -> GapTable:
    lacking = [column for column in table.subjects if column.has_nulls()]
    if not lacking:
        return table
    is_complete = pl.select(pl.all_horizontal(c.is_not_null() for c in lacking)).to_series()
    names = ", ".join(column.name for column in lacking)
    if not is_complete.any():
        raise InputError(
            f"Every subject lacks a value of {names}, so there is too little data to fit. Remove "
            'such covariates, or keep their subjects with missing = "unknown".'
        )
    text = (
        f"{{count}} subjects lack a value of {names}, and were left out. To keep them as a level, "
        'set missing = "unknown"; a number needs cuts for that.'
    )
    notes.append(Note(code="subjects_dropped", text=text, count=int((~is_complete).sum())))
    return table.keeping(is_complete)


def _numbered(subjects: pl.DataFrame, name: str | None) -> tuple[pl.Series | None, IntArray]:
    """A column's distinct values, and each subject's place among them."""
    if name is None:
        return None, np.zeros(subjects.height, dtype=np.int32)
    column = subjects[name] if subjects[name].dtype.is_numeric() else subjects[name].cast(pl.String)
    return column.unique().sort(), column.rank("dense").cast(pl.Int32).to_numpy() - 1


def _cluster_sums(subjects: pl.DataFrame, name: str | None) -> csr_array | None:
    clusters, cluster = _numbered(subjects, name)
    if clusters is None:
        return None
    if len(clusters) < 2:
        raise InputError(
            f"cluster: every subject has the same {name}, which leaves no variance. Remove cluster."
        )
    return csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))


def _mark_scale(marks: FloatArray, settings: ModelSettings) -> MarkScale:
    if settings.mark_range is not None:
        return MarkScale(settings.transform, *map(float, settings.mark_range))
    known = marks[~np.isnan(marks)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
    return MarkScale(settings.transform, low, high if high > low else low + max(abs(low), 1))


def _known_marks(
    names: tuple[str, ...], subjects: pl.DataFrame, events: Events, gap: FloatArray
) -> KnownMarkModel:
    by_event = subjects[events.subject].with_columns(gap=np.log1p(gap / (gap.mean() or 1)))
    terms = [
        Term(name) if name == "gap" else describe(Covariate(name), by_event[name])
        for name in dict.fromkeys(names)
    ]
    predictors = build_design(terms, by_event).z if terms else np.empty((len(gap), 0))
    with single_threaded_blas():
        return fit_known_mark_model(
            predictors, ~np.isnan(events.mark), events.weight, events.subject, subjects.height
        )
