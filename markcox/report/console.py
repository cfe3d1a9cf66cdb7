"""What a run and a check print. Terminals become logs, so small counts are suppressed here too."""

from rich.console import Console

from markcox.findings import Findings
from markcox.privacy.counts import Published, publish, without_stacked_counts
from markcox.report.formats.terminal import print_table, print_text
from markcox.report.tables.quality import attrition_table, quality_tables
from markcox.report.text.verdict import verdict
from markcox.study import Study

from .results import RunResults
from .wording import Wording


def print_results(results: RunResults, console: Console) -> None:
    published, words = results.published, results.wording
    if len(published.attrition) > 1:
        print_table(attrition_table(published, words), console)
    print_text(results.size, console, "bold")
    console.print()
    print_table(results.supplementary, console)
    _print_warnings(published, console)
    console.print()
    print_verdict(results, console)


def print_verdict(results: RunResults, console: Console) -> None:
    said = verdict(results)
    print_text(said.headline, console, "bold yellow" if said.tone == "warning" else "bold")
    for sentence in said.sentences:
        print_text(f"- {sentence}", console)


def print_findings(findings: Findings, study: Study, console: Console) -> None:
    if study.model.imputation:
        findings = without_stacked_counts(findings)
    published, words = publish(findings, study.report.smallest_count), Wording.of(study)
    for table in quality_tables(published, words).values():
        print_table(table, console)
    if published.attrition:
        print_table(attrition_table(published, words), console)
    _print_warnings(published, console)


def _print_warnings(published: Published, console: Console) -> None:
    for text in published.warnings:
        print_text(f"Note: {text}", console, "yellow")
