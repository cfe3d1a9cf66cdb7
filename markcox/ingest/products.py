"""Finds what each distinct product in the fills is, by its NDC or by its name."""

import re
from collections.abc import Mapping
from dataclasses import astuple, replace
from functools import cache, partial
from typing import Any

import polars as pl

from markcox.drugs import ndc
from markcox.drugs.names import Drug, identify
from markcox.errors import InputError
from markcox.ingest.readers.headers import describe_columns
from markcox.ingest.tables.parsing import Fault, placed
from markcox.ingest.tables.roles import PRODUCTS
from markcox.ingest.tables.source_table import ROW_ID, SourceTable, raw_cell
from markcox.ingest.values.ambiguity import Ambiguous
from markcox.ingest.values.words import without_missing
from markcox.text import fold

_DESCRIBING = ("drug", "strength", "form", "unit", "ndc")
_SCHEMA = {
    "drug_class": pl.String,
    "ingredient": pl.String,
    "factor_name": pl.String,
    "unit_strength": pl.Float64,
    "table_ome": pl.Float64,
    "product": pl.String,  # the same for every spelling of one drug and strength
    "shown_as": pl.String,
}
_CLASSES = {"opioid": "opioid", "benzo": "benzodiazepine", "gabapentin": "gabapentin"}


class ProductTable:
    """The user's table of NDCs."""

    def __init__(self, table: SourceTable, own_names: Mapping[str, str]) -> None:
        if not {"drug", "factor"} & set(table.columns) or "strength" not in table.columns:
            raise InputError(
                f"{table.label}: a product table needs ndc and strength, with drug or factor. Name "
                f"them with columns under {table.section}."
            )
        self._table, self._own_names = table, own_names
        self._rows: dict[str, list[dict[str, Any]]] = {}
        cells = [
            f"{r.name}::{'double' if r.kind == 'number' else 'varchar'} as {r.name}"
            for r in PRODUCTS
            if r.name in table.columns
        ]
        rows = table.engine.frame(f"select {ROW_ID}, {', '.join(cells)} from {table.typed()}")
        written = [(row, row["ndc"]) for row in rows.iter_rows(named=True) if row["ndc"]]
        # Beside eleven-digit codes, one of ten has lost a leading zero.
        layout = (
            "4-4-2" if any(re.fullmatch(r"\d{11}(\.0)?", code) for _, code in written) else None
        )
        for row, code in written:
            for reading in ndc.readings(code, layout):
                self._rows.setdefault(reading, []).append(row)

    def find(self, code: str) -> Drug | None:
        rows = self._rows.get(code, [])
        drugs = {self._drug(row) for row in rows}
        if len(drugs) > 1:
            label, row = self._table.locate(rows[-1]["row id"])
            raise InputError(
                f"{label}, row {row}, ndc: an earlier row gives this NDC another drug, strength or "
                "factor. Keep one of them."
            )
        return drugs.pop() if drugs else None

    def _drug(self, row: dict[str, Any]) -> Drug:
        details = row["strength"], row.get("form"), row.get("unit"), self._own_names
        drug = identify(f"{row.get('drug') or ''} {row.get('brand') or ''}", *details)
        factor, stated = row.get("factor") or 0, fold(row.get("drug_class") or "")
        if factor > 0:
            plain = re.fullmatch(r"\d*[.,]?\d+", row["strength"] or "")
            strength = float(plain[0].replace(",", ".")) if plain else drug.strength
            return replace(drug, drug_class="opioid", table_ome=(strength or 0) * factor or None)
        if drug.drug_class is None and stated:
            classes = (ours for theirs, ours in _CLASSES.items() if stated.startswith(theirs))
            return Drug(next(classes, "other"), fold(row.get("drug") or "") or None)
        return drug


def check_dose_columns(fills: SourceTable, has_products: bool) -> None:
    columns = set(fills.columns)
    if has_products and "ndc" not in columns:
        lacking, reason = "ndc", "[sources.products] is matched by it"
    elif "ome" in columns:
        return
    elif "ndc" in columns and "drug" not in columns and not has_products:
        raise InputError(
            f"{fills.label}: NDCs need a product table, such as CDC's workbook. Name it under "
            "[sources.products]."
        )
    elif columns.isdisjoint({"drug", "ndc"}):
        lacking, reason = "ome", "a dose needs ome, or drug and quantity, or ndc and quantity"
    elif "quantity" not in columns:
        lacking, reason = "quantity", "a dose needs it"
    else:
        return
    raise InputError(
        f"{fills.label}: there is no column {lacking}, and {reason}."
        f"{describe_columns(lacking, fills.columns)} If it has another name, set columns = "
        f'{{ {lacking} = "ITS NAME" }} under {fills.section}.'
    )


def identify_products(
    fills: SourceTable, table: ProductTable | None, own_names: Mapping[str, str]
) -> list[Fault]:
    """Adds the lookup that says what each fill's product is."""
    columns = [c for c in _DESCRIBING if c in fills.columns and (c != "ndc" or table)]
    distinct = fills.distinct([raw_cell(column) for column in columns] or ["null::varchar"])
    texts = {
        column: without_missing(distinct.values[f"k{i}"], fills.source, is_text=True)
        for i, column in enumerate(columns)
    }
    by_name = cache(partial(identify, own_names=own_names))
    found, doubtful, rounded = [], [], []
    absent = [None] * distinct.values.height
    for name, strength, form, unit, code in zip(
        *(texts.get(column, absent) for column in _DESCRIBING), strict=True
    ):
        codes = ndc.readings(code, fills.source.ten_digit_ndc) if code else []
        listed = {drug for c in codes if table and (drug := table.find(c))}
        named = by_name(name, strength, form, unit)
        drug = next(iter(listed)) if len(listed) == 1 else Drug()
        drug = drug if drug.drug_class else named
        doubtful.append(len(listed) > 1 and not named.drug_class)
        rounded.append(bool(code) and ndc.is_rounded(code) and not named.drug_class)
        shown = fold(name).upper() if name else codes[0] if len(codes) == 1 else code
        found.append((*astuple(drug), _product_key(drug, shown, strength), shown))
    with placed(fills, distinct, "ndc"):
        if any(doubtful):
            raise Ambiguous(
                pl.Series(doubtful),
                "these ten digits could be more than one product. Set ten_digit_ndc to "
                '"4-4-2" (as where a spreadsheet dropped a zero), "5-3-2" or "5-4-1"',
            )
    fills.add_lookup(distinct, pl.DataFrame(found, schema=_SCHEMA, orient="row"))
    if not any(rounded):
        return []
    rows = fills.rows_with(distinct, pl.Series(rounded))
    return [Fault("ndc", "a code that a spreadsheet has rounded", "", rows)]


def _product_key(drug: Drug, shown: str | None, strength: str | None) -> str:
    if drug.strength is not None:
        return f"{drug.factor_name} {drug.strength:g}"
    numbers = re.findall(r"\d*\.?\d+", (strength or shown or "").replace(",", "."))
    return " ".join(
        [drug.ingredient or shown or "", *(f"{float(n):.12g}" for n in numbers)]
    ).strip()
