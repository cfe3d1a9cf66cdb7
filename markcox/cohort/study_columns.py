"""Finds, types and stores the columns that a study uses."""

from collections.abc import Collection, Iterable

import polars as pl

from markcox import limits
from markcox.db.engine import name
from markcox.errors import InputError, try_each
from markcox.ingest.inputs import categorical_columns, cohort_queries, cohort_sources
from markcox.ingest.readers.headers import describe_columns, find_column
from markcox.ingest.sources import Sources
from markcox.ingest.tables.source_table import SourceTable
from markcox.study import Study

from .covariates import type_columns

# What the cohort stage writes. Patients and covariates match row for row.
PATIENTS_FILE = "patients.parquet"
COVARIATES_FILE = "covariates.parquet"
REFILLS_FILE = "refills.parquet"
RECENT_FILLS_FILE = "recent_fills.parquet"  # only if the study uses them


def ready_file(source: str) -> str:
    """Where gaps, events, subjects or intervals go, in place of patients and refills."""
    return f"ready_{source}.parquet"


def among(names: Iterable[str], columns: Collection[str], label: str) -> list[str]:
    return list(dict.fromkeys(filter(None, (find_column(label, n, columns) for n in names))))


def used_columns(study: Study, columns: Collection[str], label: str) -> list[str]:
    """Those of `columns` that the model or the cohort's SQL names."""
    words = {word for query in cohort_queries(study) for word in query.words()}
    in_model = among(study.model_settings().named_columns, columns, label)
    return [column for column in columns if column in words or column in in_model]


def type_used_columns(sources: Sources, table: SourceTable) -> list[str]:
    used = used_columns(sources.study, table.columns, table.label)
    categorical = among(categorical_columns(sources.study), table.columns, table.label)
    sources.notes += type_columns(table, used, categorical)
    return used


def other_tables(sources: Sources) -> dict[str, str]:
    """The sources that only the cohort's query and criteria read."""
    return {
        source: sources.engine.define(f"source_{source}", sources.open(source).for_queries())
        for source in cohort_sources(sources.study)
    }


def model_columns(study: Study, columns: Collection[str], label: str) -> dict[str, str]:
    """The column behind each name that the model uses."""
    settings = study.model_settings()

    def find(wanted: str) -> str | None:
        column = find_column(label, wanted, columns)
        if column is None and wanted in settings.columns:  # the model derives the others
            raise InputError(
                f"{label}: there is no column '{wanted}', which the study uses."
                + describe_columns(wanted, columns)
            )
        if column in ("patient_id", "subject") and wanted in study.covariates:
            raise InputError(
                f"covariate '{wanted}': an id has a level for each patient, past the limit of "
                f"{limits.MAX_LEVELS} levels. Remove it; the variance is by patient already."
            )
        return column

    found = zip(settings.named_columns, try_each(find, settings.named_columns), strict=True)
    return {wanted: column for wanted, column in found if column}


def fetch_covariates(sources: Sources, columns: dict[str, str], rows: str) -> pl.DataFrame:
    """The model's columns of the `rows` (a FROM clause), under the study's names for them."""
    if not columns:
        return pl.DataFrame()
    cells = ", ".join(f"{name(column)} as c{i}" for i, column in enumerate(columns.values()))
    frame = sources.engine.frame(f"select {cells} {rows}")
    frame.columns = list(columns)
    for covariate in sources.study.covariates.keys() & columns.keys():
        kind = frame.schema[covariate]
        if kind.is_temporal() or kind.is_nested() or kind == pl.Binary:
            raise InputError(
                f"covariate '{covariate}': this is a {kind.base_type()}, and a covariate is a "
                "number, yes or no, or a level. Derive one from it in SQL, such as its year."
            )
    # SQL can give types that the model has no use for.
    return frame.with_columns(
        pl.selectors.decimal().cast(pl.Float64),
        (pl.selectors.enum() | pl.selectors.categorical()).cast(pl.String),
    )
