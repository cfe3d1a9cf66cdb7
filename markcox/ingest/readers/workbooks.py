"""Reads Excel and OpenDocument workbooks."""

import logging
import re
import zipfile
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path

import fastexcel

from markcox import limits
from markcox.errors import InputError

from .headers import HEADER_SEARCH_ROWS, Row
from .sheets import Sheet, choose_sheets, sheets_to_look_at
from .snapshot import Request, Snapshot

# It warns of every empty column.
logging.getLogger("fastexcel.types.dtype").setLevel(logging.ERROR)


def read_workbook(request: Request) -> list[Snapshot]:
    try:
        _check_size(request)
        try:
            return _read_sheets(request, request.path)
        except fastexcel.CalamineError as error:
            if "cell error value" not in str(error):
                raise
        return _read_sheets(request, _with_known_errors(request))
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


def _with_known_errors(request: Request) -> Path:
    """A copy with #N/A for Excel's newer errors, such as #SPILL!, which our reader refuses."""
    copy = request.engine.scratch / "known_errors.xlsx"
    error = re.compile(rb"(<(?:\w+:)?v>)#(?:[A-Z_]+!|GETTING_DATA)<")
    with zipfile.ZipFile(request.path) as given, zipfile.ZipFile(copy, "w") as changed:
        for member in given.namelist():
            changed.writestr(member, error.sub(rb"\1#N/A<", given.read(member)))
    return copy


def _read_sheets(request: Request, path: Path) -> list[Snapshot]:
    workbook = fastexcel.read_excel(path)
    names = sheets_to_look_at(request, workbook.sheet_names)
    tops = {name: _top_rows(workbook, name) for name in names}
    sheets, notes = choose_sheets(request, tops)
    first, *others = (_read_sheet(request, workbook, sheet) for sheet in sheets)
    return [replace(first, notes=notes), *others]


def _top_rows(workbook: fastexcel.ExcelReader, sheet: str) -> list[Row]:
    top = workbook.load_sheet(
        sheet, header_row=None, skip_rows=0, n_rows=HEADER_SEARCH_ROWS, dtypes="string"
    )
    return list(top.to_polars().rows()) if top.width else []


def _read_sheet(request: Request, workbook: fastexcel.ExcelReader, sheet: Sheet) -> Snapshot:
    load = partial(workbook.load_sheet, sheet.name, header_row=None, skip_rows=sheet.rows_above)
    try:
        body = load(schema_sample_rows=None)
    except fastexcel.CalamineCellError:  # it cannot tell the type of a column that holds #NAME?
        body = load(dtypes="string")
    file = request.new_file()
    body.to_polars().write_parquet(file)
    return Snapshot(
        f"{request.label}, sheet {sheet.name}",
        file,
        sheet.headers,
        first_row=sheet.rows_above + 1,
        continues=sheet.continues,
    )
