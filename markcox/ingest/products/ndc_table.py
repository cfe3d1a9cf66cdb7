"""The user's table of NDCs, such as CDC's workbook."""

import re
from dataclasses import replace
from functools import cache
from typing import Any

from markcox.drugs import ndc
from markcox.drugs.forms import is_strength_unit
from markcox.drugs.names import Description, checked_names, doubt_about_form, identify
from markcox.drugs.parsing import plain_text
from markcox.drugs.reading import ProductReading
from markcox.drugs.strengths import UNKNOWN_WORD
from markcox.errors import InputError
from markcox.ingest.tables.roles import PRODUCTS
from markcox.ingest.tables.source_table import SourceTable
from markcox.study.dose import Dose
from markcox.text import fold

_CLASSES = {"opioid": "opioid", "benzo": "benzodiazepine", "gabapentin": "gabapentin"}
_TABLE_UNITS = {"mg/ml": "mg/mL", "mcg/hr": "mcg/h"}  # as the audit spells them


class ProductTable:
    def __init__(self, table: SourceTable, dose: Dose) -> None:
        if not {"drug", "factor"} & set(table.columns) or "strength" not in table.columns:
            raise InputError(
                f"{table.label}: a product table needs ndc and strength, with drug or factor. Name "
                f"them with columns under {table.section}."
            )
        self._table, self._own_names = table, checked_names(dose.names)
        self.needs_exact_codes = dose.exact_ndcs
        self._read = cache(self._read_cells)  # thousands of NDCs share a few hundred descriptions
        self._by_package: dict[str, list[dict[str, Any]]] = {}
        self._by_product: dict[str, list[dict[str, Any]]] = {}
        rows = [row for row in table.rows_in_roles(PRODUCTS) if row["ndc"]]
        digits = max((len(re.sub(r"\.0$|\D", "", row["ndc"])) for row in rows), default=0)
        # Beside eleven-digit codes, one of ten has lost a leading zero.
        has_eleven = any(re.fullmatch(r"\d{11}(\.0)?", row["ndc"]) for row in rows)
        for row in rows:
            packages = ndc.readings(row["ndc"], "4-4-2" if has_eleven else None)
            products = [code[:9] for code in packages]
            if not packages or digits <= 9:  # a table of products may have no package codes
                products += filter(None, [ndc.without_package(row["ndc"])])
            for code in packages:
                self._by_package.setdefault(code, []).append(row)
            for code in products:
                self._by_product.setdefault(code, []).append(row)

    @property
    def year(self) -> int | None:
        """The year in the table's file name, as in CDC's."""
        labels = " ".join(part.label for part in self._table.layout.parts)
        return max(map(int, re.findall(r"(?<!\d)20\d\d(?!\d)", labels)), default=None)

    def by_package(self, codes: list[str]) -> set[ProductReading]:
        """What is listed under any of these eleven-digit codes."""
        found = set()
        for rows in (self._by_package.get(code, []) for code in codes):
            readings = set(map(self._reading, rows))
            if len(readings) > 1:
                label, row = self._table.locate(rows[-1]["row id"])
                raise InputError(
                    f"{label}, row {row}, ndc: an earlier row gives this NDC another drug, "
                    "strength or factor. Keep one of them."
                )
            found |= readings
        return found

    def by_product(self, codes: list[str]) -> ProductReading | None:
        """What is listed under these nine-digit codes, if all of its packages agree."""
        found = {self._reading(row) for code in codes for row in self._by_product.get(code, [])}
        if len(found) <= 1:
            return found.pop() if found else None
        if all(reading.drug_class == "opioid" for reading in found):
            return ProductReading("opioid", doubt="the table's other packages of it differ")
        return None

    def _reading(self, row: dict[str, Any]) -> ProductReading:
        strength, unit = row["strength"] or "", row["unit"]
        # A table has no quantity, so "mg" beside "5 mg" only repeats it.
        if fold(unit or "") in ("mg", "mcg") and not strength[-1:].isdigit():
            unit = None
        generic = Description(row["drug"], strength, row["form"], unit, row["route"])
        reading = self._read(generic, row["brand"], row["factor"] or 0)
        if reading.drug_class is None and (stated := fold(row["drug_class"] or "")):
            classes = (ours for theirs, ours in _CLASSES.items() if stated.startswith(theirs))
            drug_class = next(classes, "other")
            if drug_class == "opioid":
                return ProductReading(
                    "opioid", doubt="its ingredient is not one that markcox knows"
                )
            return ProductReading(drug_class, fold(row["drug"] or "") or None)
        return reading

    def _read_cells(self, generic: Description, brand: str | None, factor: float) -> ProductReading:
        # A brand may tell the form, as Lazanda does. One that is not known takes nothing away.
        written = generic._replace(name=f"{generic.name or ''} {brand or ''}")
        drug = identify(written, self._own_names)
        if drug.doubt == UNKNOWN_WORD and generic.name:
            drug = identify(generic, self._own_names)
        reading = ProductReading.of(drug)
        if factor <= 0:
            return reading
        if reading.drug_class != "opioid":
            reading = ProductReading("opioid", doubt="its ingredient is not one that markcox knows")
        if doubt := doubt_about_form(written):
            return reading.in_doubt(doubt)
        strength, unit = _plain_strength(written) or (reading.strength, reading.unit)
        if not strength:
            return reading
        return replace(
            reading, table_strength=strength, table_factor=factor, unit=reading.unit or unit
        )


def _plain_strength(written: Description) -> tuple[float, str | None] | None:
    """A strength that is one number, for 1 mL where its unit is such as "mg/5 mL"."""
    if not re.fullmatch(r"\d*[.,]?\d+", written.strength or ""):
        return None
    strength = float((written.strength or "").replace(",", "."))
    unit = plain_text(fold(written.unit or "")).replace(" ", "")
    if not is_strength_unit(unit):
        return strength, None
    if volume := re.fullmatch(r"mg/(\d*\.?\d+)ml", unit):
        return (strength / float(volume[1]), "mg/mL") if float(volume[1]) else None
    return strength, _TABLE_UNITS.get(unit, unit)
