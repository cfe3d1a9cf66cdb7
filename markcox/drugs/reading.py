"""How one product was read: what its dose will be worked out from, and what the audit shows."""

from dataclasses import dataclass
from math import isclose

from .names import Description, Drug, doubt_about_form

# A table may give a salt's weight where a label gives the base's: 10 mg for Xtampza's 9 mg.
_SAME_STRENGTH = 0.101
CONTRADICTED = "its name contradicts its NDC"


@dataclass(frozen=True)
class ProductReading:
    drug_class: str | None = None
    ingredient: str | None = None
    factor_name: str | None = None
    strength: float | None = None  # for each tablet, mL, patch or spray
    unit: str | None = None
    # A product table's own factor applies to the table's own strength.
    table_strength: float | None = None
    table_factor: float | None = None
    override_factor: float | None = None
    doubt: str | None = None  # why an opioid has no strength

    @classmethod
    def of(cls, drug: Drug) -> "ProductReading":
        if drug.strength is None:
            return cls(drug.drug_class, drug.ingredient, doubt=drug.doubt)
        found = drug.strength
        return cls(drug.drug_class, drug.ingredient, found.factor_name, found.value, found.unit)

    def in_doubt(self, doubt: str) -> "ProductReading":
        return ProductReading(self.drug_class, self.ingredient, doubt=doubt)

    def as_filled(self, written: Description, named: "ProductReading") -> "ProductReading":
        """A product table's reading, checked against what the fill itself says."""
        if self._is_contradicted_by(named):
            return self.in_doubt(CONTRADICTED)
        doubt = doubt_about_form(written, self.unit) if self.drug_class == "opioid" else None
        return self.in_doubt(doubt) if doubt else self

    def _is_contradicted_by(self, named: "ProductReading") -> bool:
        if named.drug_class is None:
            return False
        if self.drug_class != "opioid" or named.drug_class != "opioid":
            return self.drug_class != named.drug_class
        if self.ingredient and named.ingredient and self.ingredient != named.ingredient:
            return True
        # A liquid's name often gives its mg with no volume.
        if not (self.strength and named.strength) or (self.unit, named.unit) == ("mg/mL", "mg"):
            return False
        is_same_kind = (self.factor_name, self.unit) == (named.factor_name, named.unit)
        return not (is_same_kind and isclose(self.strength, named.strength, rel_tol=_SAME_STRENGTH))
