"""A sheet of an xlsx file, as delimited text."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from popopt import labels
from popopt.errors import InputError
from popopt.files.codes import STORED

_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t=labels.TEXT)[^>]*><f[^<]*(</f>)?(<v ?/>|<v></v>)?</c>')
_BESIDE_EUROSTATS_DATA = {"Summary", "Structure"}


def sheet_as_csv(data: bytes, sheet: str | None) -> bytes:
    try:
        import openpyxl
    except ImportError:
        raise InputError("reading xlsx needs openpyxl. Install popopt with the extra `excel` or `all`.") from None
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {page.title: _rows(page) for page in book.worksheets if sheet in (None, page.title)}
    except Exception as error:  # openpyxl has no root for what a damaged file raises
        raise InputError(f"it is not a sound xlsx file ({error}). Save it again, as xlsx or CSV.") from None
    if not sheets:
        raise InputError(f"it has no sheet {sheet!r}. {labels.suggest(sheet, book.sheetnames)}")
    filled = [name for name, rows in sheets.items() if any(map(any, rows))] or list(sheets)[:1]
    if set(filled) > _BESIDE_EUROSTATS_DATA:
        filled = [name for name in filled if name not in _BESIDE_EUROSTATS_DATA]
    if len(filled) > 1:
        raise InputError(f"it has several sheets ({labels.some(filled)}). Choose one with the `sheet` setting.")
    _refuse_uncomputed(data, book[filled[0]])
    rows, text = sheets[filled[0]], io.StringIO()
    width = max(map(len, rows), default=0)
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().encode()


def _rows(page: Any) -> list[list[str]]:
    page.reset_dimensions()  # some programs state too small a range, and the rows beyond it would be lost
    return [[_text(cell) for cell in row] for row in page.iter_rows()]


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    # A format may show zeros that the number lacks, as in 01001 and 4001.10.
    if padded := re.fullmatch(r"(0+)(?:\.(0+))?", cell.number_format or ""):
        shown = f"{value:0{len(padded[0])}.{len(padded[2] or '')}f}"
        if float(shown) == value:
            return shown if len(padded[1]) > 1 else STORED + shown
    text = labels.text(value)
    return text if text.lstrip("-").isdigit() else STORED + text


def _refuse_uncomputed(data: bytes, page: Any) -> None:
    """A program that writes formulas stores no results, and those cells would pass for empty."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        path = getattr(page, "_worksheet_path", "")
        found = _UNCOMPUTED.search(archive.read(path)) if path in archive.namelist() else None
    if found:
        raise InputError(f"cell {found[1].decode()} has a formula with no result. Open the file in Excel, and save it.")
