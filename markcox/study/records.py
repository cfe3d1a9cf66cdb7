"""The sections that say where records are, and who is in the cohort."""

from datetime import date

from .section import Section, StudyPath


class Source(Section):
    path: StudyPath | None = None
    sql: StudyPath | None = None
    columns: dict[str, str] = {}


class Cohort(Section):
    data_end: date | None = None
    sql: StudyPath | None = None


class RecordSections(Section):
    sources: dict[str, Source]
    cohort: Cohort = Cohort()
