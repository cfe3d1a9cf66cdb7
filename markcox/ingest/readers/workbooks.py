"""Reads Excel and OpenDocument workbooks."""

import logging
import re
import zipfile
from functools import reduce

import fastexcel

from markcox import limits
from markcox.errors import InputError, did_you_mean

from .headers import HEADER_SEARCH_ROWS, Row, count_wanted, find_header, header_names
from .snapshot import Request, Snapshot

# It warns of every empty column.
logging.getLogger("fastexcel.types.dtype").setLevel(logging.ERROR)


def read_workbook(request: Request) -> list[Snapshot]:
    try:
        _check_size(request)
        workbook = fastexcel.read_excel(request.path)
        tops = {sheet: _top_rows(workbook, sheet) for sheet in _named_sheets(request, workbook)}
        return [_read_sheet(request, workbook, s, tops[s]) for s in _choose(request, tops)]
    except (fastexcel.FastExcelError, zipfile.BadZipFile):
        raise InputError(
            f"{request.label}: this cannot be read as a workbook. If it is a zip archive, unpack "
            "it; if it has a password, remove that; or else save it again as .xlsx or CSV."
        ) from None


def _check_size(request: Request) -> None:
    if not zipfile.is_zipfile(request.path):
        return
    with zipfile.ZipFile(request.path) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{request.label}: unpacked, this workbook is larger than the limit of "
                f"{limits.MAX_WORKBOOK_BYTES:,} bytes. Save the sheet as CSV."
            )
        for member in archive.namelist():
            with archive.open(member) as file:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4096))
            if corner:
                columns = reduce(lambda total, letter: total * 26 + letter - 64, corner[1], 0)
                if columns * int(corner[2]) > limits.MAX_SHEET_CELLS:
                    raise InputError(
                        f"{request.label}: a sheet spans more than the limit of "
                        f"{limits.MAX_SHEET_CELLS:,} cells. Delete stray cells far from the "
                        "table, or save the sheet as CSV."
                    )


def _named_sheets(request: Request, workbook: fastexcel.ExcelReader) -> list[str]:
    sheet = request.source.sheet
    if sheet is None:
        return workbook.sheet_names
    named = [s for s in workbook.sheet_names if s.strip().lower() == sheet.strip().lower()]
    if not named:
        raise InputError(
            f"{request.label}: there is no sheet '{sheet}'. Correct sheet under {request.section}."
            + did_you_mean(sheet, workbook.sheet_names)
        )
    return named


def _top_rows(workbook: fastexcel.ExcelReader, sheet: str) -> list[Row]:
    top = workbook.load_sheet(
        sheet, header_row=None, skip_rows=0, n_rows=HEADER_SEARCH_ROWS, dtypes="string"
    )
    return list(top.to_polars().rows()) if top.width else []


def _choose(request: Request, tops: dict[str, list[Row]]) -> list[str]:
    """The one sheet with the wanted columns. A product table may have a sheet for each class."""
    matches = {
        sheet: max(count_wanted(row, request.wanted) for row in rows)
        for sheet, rows in tops.items()
        if find_header(rows, request.wanted) is not None
    }
    if not matches:
        raise InputError(f"{request.label}: there is no table in it. Export it again.")
    best = [sheet for sheet, found in matches.items() if found == max(matches.values())]
    if len(best) > 1 and request.name != "products":
        raise InputError(
            f"{request.label}: the table could be on any of the sheets {', '.join(best)}. "
            f"Set sheet under {request.section}."
        )
    return best


def _read_sheet(
    request: Request, workbook: fastexcel.ExcelReader, sheet: str, top: list[Row]
) -> Snapshot:
    label = f"{request.label}, sheet {sheet}"
    index = find_header(top, request.wanted)
    assert index is not None
    headers = header_names(label, top[index])
    body = workbook.load_sheet(sheet, header_row=None, skip_rows=index + 1, schema_sample_rows=None)
    file = request.new_file()
    body.to_polars().write_parquet(file)
    return Snapshot(label, file, headers, first_row=index + 2)
