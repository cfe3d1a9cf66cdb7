"""Checks that the patients of the surgeries and of the fills are spelt alike."""

import polars as pl

from markcox.errors import InputError
from markcox.findings import Note, QualityCheck
from markcox.ingest.tables.parsing import distinct_values, parse
from markcox.ingest.tables.source_table import SourceTable
from markcox.ingest.values.words import without_missing


def _loose(ids: pl.Expr) -> pl.Expr:
    return ids.str.normalize("NFKC").str.to_lowercase().str.strip_chars_start("0")


def link(surgeries: SourceTable, fills: SourceTable) -> tuple[list[QualityCheck], list[Note], bool]:
    """Also says whether any fill is of a patient with no surgery, and stores `surgeries_ids`."""
    patients = surgeries.ids.select("id").unique()
    strangers = fills.ids.join(patients, on="id", how="anti")
    if strangers.height and fills.source.match_ids != "exact":
        near = strangers.select("id", loose=_loose(pl.col("id"))).join(
            patients.select(meant="id", loose=_loose(pl.col("id"))), on="loose"
        )
        if near.height:
            _respell(fills, near.unique())
            strangers = fills.ids.join(patients, on="id", how="anti")
    linked = fills.ids["id"].n_unique() - strangers["id"].n_unique()
    if not linked:
        raise InputError(
            "No patient_id of the surgeries is among the fills. Check that both name the same kind "
            "of id, spelt the same way; columns under [sources.fills] can choose another."
        )
    surgeries.engine.store("surgeries_ids", patients.rename({"id": "patient_id"}))
    check = QualityCheck(
        code="linked", label="Patients with surgery who have any fill", count=linked,
        total=patients.height,
    )  # fmt: skip
    few = Note(
        code="few_linked",
        text="Fewer than half of the patients with surgery have any fill. Check that both sources "
        "use the same patient ids and cover the same years.",
    )
    return [check], [few] if linked * 2 < patients.height else [], strangers.height > 0


def _respell(fills: SourceTable, near: pl.DataFrame) -> None:
    """Gives fills the spelling of the surgeries' ids, if the study says that they are the same."""
    distinct = distinct_values(fills, "patient_id", "id")
    text = without_missing(distinct.values["k0"], fills.source, is_text=False)
    ids = parse(fills, "patient_id", "id", text)
    is_unclear = near["id"].is_duplicated()
    if fills.source.match_ids is None or is_unclear.any():
        doubtful = near["id"].filter(is_unclear) if is_unclear.any() else near["id"]
        chosen = ids.is_in(doubtful.implode()).fill_null(False)
        if not chosen.any():  # only on rows that are set aside already
            return
        if_same = (
            "It could be more than one patient, so export the ids again as text"
            if is_unclear.any()
            else 'If they are the same patients, set match_ids = "loose" under [sources.fills]'
        )
        raise InputError(
            f"{fills.first_place(distinct, chosen, 'patient_id')}: this id differs from one in the "
            f"surgeries only in leading zeros or letter case. {if_same}. If they are different "
            'patients, set match_ids = "exact".'
        )
    respelt = ids.replace(near["id"], near["meant"])
    fills.add_lookup(distinct, respelt.to_frame("patient_id"))
    fills.ids = distinct.values.select(id=respelt, rows="rows").drop_nulls()
