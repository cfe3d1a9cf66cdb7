"""What a run and a check print. Terminals become logs, so small counts are suppressed here too."""

from dataclasses import replace

from rich.console import Console

from markcox.findings import Findings
from markcox.privacy.counts import publish, without_stacked_counts
from markcox.report.formats.terminal import print_table, print_text, without_intervals
from markcox.report.tables.quality import attrition_table, quality_tables
from markcox.report.text.summary import RunSummary
from markcox.study import Study

from .blocks import Callout
from .wording import Wording

_LINES = 21  # of a terminal's usual 24; the command adds two, and then comes the prompt


def print_summary(summary: RunSummary, console: Console) -> None:
    """Fits one screen. Warnings and doubts about the findings have first claim on it."""
    rows, warnings = len(summary.ratios.rows), len(summary.warnings)
    choices = [(n, warnings) for n in range(rows, 0, -1)] + [(1, n) for n in range(warnings)][::-1]
    for choice in choices:
        with console.capture() as drawn:
            _print_summary(summary, *choice, console)
        if len(drawn.get().splitlines()) <= _LINES:
            break
    _print_summary(summary, *choice, console)


def _print_summary(summary: RunSummary, rows: int, warnings: int, console: Console) -> None:
    console.print()
    print_text(summary.who, console, "bold")
    for sentence in summary.found:
        print_text(sentence, console)
    table = summary.ratios
    title = table.title + f", {rows} of {summary.coefficients}" * (rows < summary.coefficients)
    print_table(without_intervals(replace(table, title=title, rows=table.rows[:rows])), console)
    print_verdict(summary.verdict, console)
    _print_warnings(summary.warnings[:warnings], console)
    if left := len(summary.warnings) - warnings:
        print_text(f"Notes that are only in the report: {left}. Read them.", console, "yellow")


def print_verdict(verdict: Callout, console: Console) -> None:
    is_warning = verdict.tone == "warning"
    sentences = verdict.sentences if is_warning else verdict.sentences[:1]
    print_text(" ".join([verdict.headline, *sentences]), console, "yellow" if is_warning else "")


def print_findings(findings: Findings, study: Study, console: Console) -> None:
    if study.model.imputation:
        findings = without_stacked_counts(findings)
    published = publish(findings, study.report.smallest_count, rounding=study.report.round_counts)
    words = Wording.of(study)
    for table in quality_tables(published, words).values():
        print_table(table, console)
    if published.attrition:
        print_table(attrition_table(published, words), console)
    _print_warnings(published.warnings, console)


def _print_warnings(warnings: list[str], console: Console) -> None:
    for text in warnings:
        print_text(f"Note: {text}", console, "yellow")
