"""Results as Markdown, for Prefect's artifacts."""

from .plain import escape_markdown, markdown
from .quality import attrition_table
from .results import RunResults
from .supplementary import supplementary_table


def results_markdown(results: RunResults) -> str:
    fit, published = results.fit, results.published
    table = supplementary_table(fit.estimates, fit.terms, results.wording)
    blocks = [f"## {escape_markdown(results.title)}", escape_markdown(f"{results.size}.")]
    blocks += _bullets("What changed since the last release", list(results.changes or ()))
    blocks += [markdown(part) for part in table.parts()]
    blocks += _bullets("Warnings", [*published.notes, *published.fit_warnings])
    return "\n\n".join(blocks)


def attrition_markdown(results: RunResults) -> str:
    return markdown(attrition_table(results.published, results.wording))


def _bullets(heading: str, texts: list[str]) -> list[str]:
    items = "\n".join(f"- {escape_markdown(text)}" for text in texts)
    return [f"### {heading}", items] if texts else []
