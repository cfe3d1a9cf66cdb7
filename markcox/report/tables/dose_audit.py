"""The shareable part of the dose audit: how the most frequent opioid products were read."""

from markcox.privacy.counts import Published, PublishedOpioid
from markcox.report.formats.table import Cell, Row, Table
from markcox.report.wording import Wording


def opioid_products_table(published: Published, words: Wording) -> Table:
    notes = (
        "A fill's dose is its quantity \N{MULTIPLICATION SIGN} strength \N{MULTIPLICATION SIGN} "
        "factor, unless the data gives it. The most frequent products are listed. "
        "patient_level/dose_audit.csv has them all, and a pharmacist can correct it and give it "
        "back as [sources.dose_overrides].",
        *published.explain(*(one.fills for one in published.opioids)),
    )
    return Table(
        title="Dose audit: how the opioid products were read",
        stub="Product",
        columns=(("Ingredient",), ("Strength",), ("Unit",), ("Factor",), ("Fills",)),
        rows=tuple(map(_row, published.opioids)),
        notes=(*notes, *words.caveats),
    )


def _row(one: PublishedOpioid) -> Row:
    strength = Cell(f"{one.strength:.4g}", number=one.strength) if one.strength else Cell()
    factor = (
        Cell(f"{one.factor:g}", number=one.factor)
        if one.factor
        else Cell("no dose", footnote=f"No dose, because {one.doubt}.")
    )
    fills = Cell(str(one.fills), number=one.fills.exact)
    return Row(
        one.name, (Cell(one.ingredient or ""), strength, Cell(one.unit or ""), factor, fills)
    )
