"""Tables of attrition and data quality."""

from markcox.privacy.counts import MOST_PRODUCTS, Published
from markcox.privacy.disclosure import CountRange
from markcox.report.formats.table import Cell, Row, Table
from markcox.report.wording import Wording, capital

from .descriptive import count_cell
from .dose_audit import opioid_products_table


def _cells(*counts: CountRange) -> tuple[Cell, ...]:
    return tuple(Cell(str(count), number=count.exact) for count in counts)


def attrition_table(published: Published, words: Wording) -> Table:
    first, *rules = published.attrition
    rows = [Row(first.label, (Cell(), *_cells(first.remaining)))]
    rows += [
        Row(step.label, _cells(step.excluded, step.remaining), indented=True) for step in rules
    ]
    counts = [first.remaining, *(step.excluded for step in rules)]
    return Table(
        title=f"How the {words.subject.many} were selected",
        stub="Step",
        columns=(("Excluded",), ("Remaining",)),
        rows=tuple(rows),
        notes=(*published.explain(*counts), *words.caveats),
    )


def quality_tables(published: Published, words: Wording) -> dict[str, Table]:
    """By file name; those with nothing to say are left out."""
    tables = {
        "source_rows": _sources(published, words),
        "data_checks": _checks(published, words),
        "opioid_products": opioid_products_table(published, words),
        "unmatched_products": _products(published, words),
    }
    return {name: table for name, table in tables.items() if table.rows}


def _sources(published: Published, words: Wording) -> Table:
    rows = []
    for source in published.sources:
        counts = {"Read": source.read, "Used": source.used}
        counts |= {f"Set aside: {reason}": count for reason, count in source.set_aside.items()}
        rows.append(Row(source.name))
        rows += [Row(label, _cells(count), indented=True) for label, count in counts.items()]
    hidden = published.explain(*(source.read for source in published.sources))
    return Table(
        "Rows read, used and set aside", "Source", (("Rows",),), tuple(rows), hidden + words.caveats
    )


def _checks(published: Published, words: Wording) -> Table:
    checks = published.checks
    rows = tuple(
        Row(check.label, (count_cell(check.count, check.total), *_cells(check.total)))
        for check in checks
    )
    hidden = published.explain(*(count for one in checks for count in (one.count, one.total)))
    return Table("Checks", "Check", (("Found",), ("Out of",)), rows, hidden + words.caveats)


def _products(published: Published, words: Wording) -> Table:
    products = published.products
    notes = ["These fills count for nothing. Look for an opioid that was missed."]
    if len(products) == MOST_PRODUCTS:
        notes.append("Only the most frequent are listed. patient_level/findings.json has more.")
    notes += published.explain(*(count for one in products for count in (one.fills, one.patients)))
    return Table(
        title="Products that were not recognised",
        stub="Product",
        columns=(("Fills",), (capital(words.subject.many),)),
        rows=tuple(Row(one.name, _cells(one.fills, one.patients)) for one in products),
        notes=(*notes, *words.caveats),
    )
