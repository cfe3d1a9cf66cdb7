"""Warns when a product table looks older than the fills.

Makers issue new NDCs all the time. A fill whose NDC is newer than the table, and which has no name
to fall back on, is not counted as an opioid, so its refill is lost.
"""

import polars as pl

from markcox.findings import Note

_MOST_UNLISTED = 0.05  # of the fills that their names show to be opioids
_SHARP_FALL = 2 / 3  # in the share of fills that the table lists
_STANDARD_ERRORS = 3  # which the fall must exceed, so that chance seldom raises the warning
_CURE = "Use a newer product table, or add the drugs' names to the fills as the column drug."


def table_age_notes(products: pl.DataFrame, counts: pl.DataFrame) -> list[Note]:
    """`counts` has the fills of each product in each month."""
    coded = products.drop_nulls("is_listed").unique("product_id")
    fills = counts.join(coded, on="product_id")
    unlisted = fills.filter(~pl.col("is_listed"))
    lost = unlisted.filter(pl.col("drug_class").is_null())
    if unlisted.is_empty():
        return []
    if sign := _sign_of_age(fills, lost):
        text = f"The product table looks older than the fills: {sign}."
        if lost.is_empty():
            return [Note(code="old_product_table", text=f"{text} They were read by their names.")]
        text += (
            " {count} fills have an NDC that it lacks and no known name, so they were not counted "
            f"as opioids. {_CURE}"
        )
        return [Note(code="old_product_table", text=text, count=lost["fills"].sum())]
    nameless = lost.filter(pl.col("described_as").is_null())["fills"].sum()
    text = (
        "{count} fills have no name, and an NDC that the product table lacks, so they were not "
        "counted as opioids. That is right for other drugs, but an opioid that is newer than the "
        "table is missed too. Check that the table is as recent as the fills."
    )
    return [Note(code="unlisted_ndcs", text=text, count=nameless)] if nameless else []


def _sign_of_age(fills: pl.DataFrame, lost: pl.DataFrame) -> str | None:
    year = fills["table_year"][0]
    if year and not lost.filter(pl.col("month").dt.year() > year).is_empty():
        return f"its file is named for {year}, and there are later fills"
    if _listed_share_falls(fills):
        return "it lists a much smaller share of the later fills than of the earlier ones"
    opioids = fills.filter(drug_class="opioid")
    by_name = opioids.filter(read_from="name", is_listed=False)
    if by_name["fills"].sum() > _MOST_UNLISTED * int(opioids["fills"].sum()):
        return f"it lacks over {_MOST_UNLISTED:.0%} of the opioid fills, going by their names"
    return None


def _listed_share_falls(fills: pl.DataFrame) -> bool:
    """Compares the fills up to each month with those after it."""
    months = fills.group_by("month").agg(
        pl.col("fills").sum(), listed=pl.col("fills").filter("is_listed").sum()
    )
    total, listed = pl.col("fills").sum(), pl.col("listed").sum()
    early, early_listed = pl.col("fills").cum_sum(), pl.col("listed").cum_sum()
    before, after = early_listed / early, (listed - early_listed) / (total - early)
    share = listed / total
    error = (share * (1 - share) * (1 / early + 1 / (total - early))).sqrt()
    falls = (after < _SHARP_FALL * before) & (before - after > _STANDARD_ERRORS * error)
    return months.sort("month").select((falls & (early < total)).any()).item()
