"""The one reader of input tables, as people, spreadsheets and statistical offices save them."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from popopt.errors import InputError, no_effect
from popopt.files import containers
from popopt.files.columns import to_frame
from popopt.files.delimited import Sheet, read_delimited
from popopt.files.encodings import as_utf8
from popopt.files.json_table import is_json, read_json
from popopt.files.options import ReadOptions
from popopt.files.total_rows import total_row
from popopt.files.typed_formats import typed_frame, typed_reader
from popopt.files.workbook import sheet_as_csv
from popopt.labels import NO_VALUE

_OF_LAYOUT = ("delimiter", "skip_rows", "header_rows", "comments")
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as xlsx or CSV",
    rb"\x89HDF": "HDF5, which can hold code. Save the table as Parquet or CSV",
    rb"%PDF": "a PDF. Download the table as CSV",
    rb"ARROW1|SQLite format|RD[XA]\d\n|X\n\0\0\0|\x80[\x04\x05]\x95": "in an unknown format. Save it as CSV or Parquet",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "packed, and not by zip or gzip. Unpack it",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml)": "a web page or XML, and no table. Download it again, as CSV",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    member: str | None = None,
    skip_rows: int | None = None,
    header_rows: int = 1,
    comments: bool | None = None,
    missing: Sequence[str] = NO_VALUE,
    zero: Sequence[str] = (),
    text: Sequence[str] = (),
    numbers: Sequence[str] = (),
    plain: bool = False,
    counts: bool = False,
) -> pd.DataFrame:
    """Read a table, finding out from the file whatever is left as None.

    It may be delimited text, xlsx, JSON, Parquet, Stata, SPSS or SAS, and packed by gzip or zip.

    Parameters
    ----------
    sheet, member
        Which one, of a workbook or of a zip file.
    skip_rows, header_rows
        The rows above the header, not counting empty ones and comments. With several header rows the columns are a
        MultiIndex.
    comments
        Whether a line that starts with ``#`` is one.
    missing, zero
        The texts that mean no value, in any column, and those that mean 0. By default ``NA`` and its like mean no
        value only among numbers.
    text, numbers
        Columns that stay text, and columns that are numbers however they are typed. Any other is text if numbers
        would lose a leading zero or make one of two codes.
    plain
        Says that the file is one header row and data: no title, footnote, total or flag is looked for.
    counts
        Says that these are published totals. Then ``1.234`` is not taken for a fraction without evidence, and flags
        and codes for no value are understood.

    Returns
    -------
    The table. ``attrs["source"]`` is the file's name, and ``attrs["notes"]`` lists what was assumed or set aside.
    ``attrs`` also remembers how numbers were typed, for the files that popopt writes from it.
    """
    options = ReadOptions(
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        sheet=sheet,
        member=member,
        skip_rows=skip_rows,
        header_rows=header_rows,
        comments=comments,
        missing=None if missing is NO_VALUE else missing,
        zero=zero,
        text=text,
        numbers=numbers,
        plain=plain,
        counts=counts,
    )
    return read_with(Path(path), options)


def read_with(path: Path, options: ReadOptions) -> pd.DataFrame:
    notes: list[str] = []
    data = containers.file_bytes(path)
    try:
        frame, has_no_use_for = _table(containers.unpacked(data, options.member, notes), options, notes)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    if unused := options.set_among(*has_no_use_for):
        notes.append(no_effect(unused, "the file's own format settles that"))
    frame.attrs |= {"source": path.name, "notes": tuple(f"{path.name}: {note}" for note in notes)}
    return frame


def _table(data: bytes, options: ReadOptions, notes: list[str]) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table, and the options that its format has no use for."""
    for opening, what in _UNREAD.items():
        if re.match(opening, data):
            raise InputError(f"it is {what}.")
    if (read := typed_reader(data)) is not None:
        states_encoding = ("encoding",) if data.startswith((b"PAR1", b"<stata")) else ()
        return typed_frame(read(data, options, notes), options), (*states_encoding, "decimal", "sheet", *_OF_LAYOUT)
    if data.startswith(containers.ZIP):
        sheet = read_delimited(sheet_as_csv(data, options.sheet), replace(options, delimiter=","), notes)
        return _without_total(sheet, options, notes), ("encoding", "delimiter")
    data = as_utf8(data, options.encoding, notes)
    if is_json(data):
        return _without_total(read_json(data, notes), options, notes), ("sheet", *_OF_LAYOUT)
    return _without_total(read_delimited(data, options, notes), options, notes), ("sheet",)


def _without_total(sheet: Sheet, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    about_cells: list[str] = []
    frame = to_frame(sheet, options, about_cells)
    row = None if options.plain else total_row(frame, options.counts, notes)
    if row is None:
        notes += about_cells
        return frame
    # Once more, since the word Total may have been the only text in its column.
    columns = [column[1:] if row == 0 else column[:-1] for column in sheet.columns]
    return to_frame(sheet._replace(columns=columns), options, notes)
