"""Applies the study's factors to the stored products, and so gives each fill its dose."""

from pathlib import Path

import polars as pl

from markcox.drugs.factors import factor_set, own_factors
from markcox.ingest.corrections import define_corrected_fills
from markcox.ingest.products.identify import PRODUCTS_FILE
from markcox.ingest.tables.source_table import SourceTable
from markcox.study.dose import FACTOR_SETS, Dose


def define_fills(fills: SourceTable, dose: Dose, ingested: Path) -> tuple[pl.DataFrame, str]:
    """Defines the views `fills` and `opioid_fills`.

    Returns the products with their doses, and where the factors came from, in words.
    """
    with (ingested / PRODUCTS_FILE).open("rb") as file:
        products = pl.read_parquet(file)
    products = with_doses(products, dose)
    fills.extend_lookup("product id", products["ome_per_unit"])
    define_corrected_fills(fills, ingested)
    fills.engine.set_variables(has_ome="ome" in fills.columns)
    fills.engine.step("dose")
    origins = set(products["factor_origin"]) if "quantity" in fills.columns else set()
    used = ["given in the data"] if "ome" in fills.columns else []
    used += [origin for origin in _factors(dose) if origin in origins]
    return products, ", else ".join(used) or FACTOR_SETS[dose.factors or "cdc2022"]


def with_doses(products: pl.DataFrame, dose: Dose) -> pl.DataFrame:
    """Adds each product's factor, the factor's origin, the strength used, and `ome_per_unit`."""
    choice = pl.when(False).then(None)
    for origin, (strength, factor) in _factors(dose).items():
        used = pl.struct(strength_used=strength, factor=factor, factor_origin=pl.lit(origin))
        choice = choice.when((strength * factor).is_not_null()).then(used)  # type: ignore[assignment]
    return (
        products.with_columns(used=choice)
        .unnest("used")
        .with_columns(
            ome_per_unit=pl.col("strength_used") * pl.col("factor"),
            strength_used=pl.coalesce("strength_used", "strength"),
        )
    )


def _factors(dose: Dose) -> dict[str, tuple[pl.Expr, pl.Expr]]:
    """Each origin's strength and factor. The first origin that has both is used."""

    def by_name(factors: dict[str, float]) -> pl.Expr:
        return pl.col("factor_name").replace_strict(factors, default=None, return_dtype=pl.Float64)

    strength = pl.col("strength")
    from_table = {"the product table's own": (pl.col("table_strength"), pl.col("table_factor"))}
    return {
        "a pharmacist's override": (strength, pl.col("override_factor")),
        "the study's own": (strength, by_name(own_factors(dose))),
        **({} if dose.factors else from_table),
        FACTOR_SETS[dose.factors or "cdc2022"]: (strength, by_name(factor_set(dose))),
    }
