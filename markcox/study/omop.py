"""Sections that stand beside [sources.omop] and only say how to read a part of it.

Errors ask for a key under [sources.death] or [sources.fills], as they do for any source. In an OMOP
study those sections have no path of their own, and this makes such advice work as it is written.
"""

from typing import Any

OMOP_TABLES = (
    "person",
    "observation_period",
    "procedure_occurrence",
    "drug_exposure",
    "drug_strength",
    "death",
    "concept",
    "concept_ancestor",
    "visit_occurrence",
)
_ORIGINS = {"path", "sql", "url_env"}
_NOT_INHERITED = {"procedure_concepts", "drug_types", "ten_digit_ndc", "match_ids", "table"}
# The surgeries and the fills are made from the tables, and are read with [sources.omop]'s keys.
_KEYS_OF_MADE_SOURCES = {"ten_digit_ndc", "match_ids", "max_unreadable", "shifted_dates", "missing"}


def with_omop_origins(sources: Any) -> Any:
    """The study's [sources] as written, with each such section made whole."""
    if not isinstance(sources, dict) or not isinstance(sources.get("omop"), dict):
        return sources
    whole, omop = dict(sources), sources["omop"]
    for name, keys in sources.items():
        if not isinstance(keys, dict) or keys.keys() & _ORIGINS:
            continue
        if name in OMOP_TABLES:
            inherited = {key: value for key, value in omop.items() if key not in _NOT_INHERITED}
            table = f"{omop['table']}.{name}" if omop.get("table") else name
            whole[name] = inherited | ({} if "query" in keys else {"table": table}) | keys
        elif name in ("surgeries", "fills") and keys.keys() <= _KEYS_OF_MADE_SOURCES:
            whole["omop"] = whole["omop"] | whole.pop(name)
    return whole
