"""The report, as a list of sections.

A section is a function that takes a run's results and yields blocks (see `blocks.py`): a heading,
then paragraphs, tables, charts and files. It yields nothing when it has nothing to say. Counts must
come from `results.published`, where the small ones are already suppressed.
"""

from . import (
    cohort,
    combined,
    estimates,
    formula,
    gap_checks,
    hypotheses,
    opening,
    predictions,
    provenance,
    quality,
    residuals,
    totals,
    windows,
)

SECTIONS = (
    opening.main_result,
    provenance.changes,
    gap_checks.do_findings_hold_up,
    cohort.subjects,
    estimates.all_ratios,
    formula.subgroups,
    formula.splines,
    estimates.other_covariates,
    estimates.curves,
    hypotheses.mark_tests,
    combined.several_covariates,
    totals.total_ratios,
    predictions.profiles,
    predictions.averages,
    windows.windows,
    hypotheses.proportional_hazards,
    residuals.residuals,
    quality.data_quality,
    provenance.methods_text,
    provenance.inputs,
)
