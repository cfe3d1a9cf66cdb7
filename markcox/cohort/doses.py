"""Applies the study's factors to the stored fills, and reports what could not be given a dose."""

from pathlib import Path

import polars as pl

from markcox.drugs.factors import factor_set, own_factors
from markcox.drugs.names import resembles_opioid
from markcox.findings import Findings, Note, QualityCheck, UnmatchedProduct
from markcox.ingest.corrections import define_corrected_fills
from markcox.ingest.tables.source_table import SourceTable
from markcox.ingest.tables.unreadable import write_patient_level
from markcox.study.dose import FACTOR_SETS, Dose

_LISTED_PRODUCTS = 100
_COMPARED_PRODUCTS = 5_000  # with the names of opioids


def define_fills(fills: SourceTable, dose: Dose, ingested: Path) -> str:
    """Defines the views `fills` and `opioid_fills`, and returns the factors used, in words."""
    engine = fills.engine
    products = engine.frame(f"from {fills.lookup_of('factor_name')}")

    def by(factors: dict[str, float]) -> pl.Series:
        factor = products["factor_name"].replace_strict(
            factors, default=None, return_dtype=pl.Float64
        )
        return products["unit_strength"] * factor

    origins = {
        "the study's own": by(own_factors(dose)),
        **({} if dose.factors else {"the product table's own": products["table_ome"]}),
        FACTOR_SETS[dose.factors or "cdc2022"]: by(factor_set(dose)),
    }
    used = ["given in the data"] if "ome" in fills.columns else []
    per_unit = products["table_ome"].clear(products.height)
    for origin, values in origins.items():
        if "quantity" in fills.columns and (per_unit.is_null() & values.is_not_null()).any():
            used.append(origin)
        per_unit = per_unit.fill_null(values)
    fills.extend_lookup("factor_name", per_unit.alias("ome_per_unit"))
    define_corrected_fills(fills, ingested)
    engine.set_variables(has_ome="ome" in fills.columns)
    engine.step("dose")
    return ", else ".join(used) or FACTOR_SETS[dose.factors or "cdc2022"]


def product_findings(fills: SourceTable, into: Path) -> Findings:
    """Lists the products that matched nothing, and the opioids that have no dose."""
    engine = fills.engine
    # The lookup can rule both out, which saves a pass over the rows.
    if not engine.value(
        f"select count(*) from {fills.lookup_of('product')} where "
        "drug_class is null and (shown_as is not null or not getvariable('has_ome')) "
        "or drug_class = 'opioid' and ome_per_unit is null"
    ):
        return Findings()
    products = engine.step_frame("products_to_review")
    if products.height:
        write_patient_level(products, into, "products_to_review.csv")
    unmatched = products.filter(finding="not recognised")
    if unmatched.is_empty():
        return Findings()
    names = unmatched["product"]
    alike = [name for name in names.head(_COMPARED_PRODUCTS) if resembles_opioid(name)]
    engine.set_variables(listed_products=[*names.head(_LISTED_PRODUCTS), *alike])
    listed = engine.step("unmatched_products")
    label = "Fills of a product that was not recognised"
    count = int(unmatched["fills"].sum())
    misspelt = Note(
        code="misspelt_opioids",
        text="{count} fills have a name that resembles an opioid's, and were not counted as "
        "opioids. See patient_level/products_to_review.csv, and give their ingredients under "
        "[dose.names].",
        count=sum(rows for name, rows, _ in listed if name in alike),
    )
    return Findings(
        unmatched_products=[UnmatchedProduct(product=p, fills=f, patients=n) for p, f, n in listed],
        checks=[QualityCheck(code="unmatched", label=label, count=count, total=fills.row_count)],
        notes=[misspelt] if misspelt.count else [],
    )
