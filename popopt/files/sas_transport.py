"""Checks of a SAS transport file, which pyreadstat reads without complaint when it is cut short or holds two tables.

The layout is that of SAS's technical note TS-140: records of 80 bytes, the last one filled up with blanks.
"""

from __future__ import annotations

import re

from popopt.errors import InputError

FILE_HEADER = b"HEADER RECORD*******LIB"

_RECORD_BYTES = 80
_TABLE_HEADER = re.compile(rb"HEADER RECORD\*{7}(?:MEMBER|MEMBV8)  HEADER RECORD!{7}")
_ROWS_HEADER = re.compile(rb"HEADER RECORD\*{7}(?:OBS  |OBSV8)   HEADER RECORD!{7}(?P<count>.{15})")


def require_one_table(data: bytes) -> None:
    tables = len(_TABLE_HEADER.findall(data))
    if tables > 1:
        raise InputError(f"it holds {tables} SAS tables. Save each in a file of its own.")


def require_all_rows(data: bytes, rows_read: int, row_bytes: int) -> None:
    """Version 5 has no count of its rows, so a cut where both a row and a record end cannot be seen."""
    header = _ROWS_HEADER.search(data)
    if header is not None:
        rows_declared = int(header["count"]) if header["count"].strip().isdigit() else 0
        after_last_row = data[header.start() + _RECORD_BYTES + rows_read * row_bytes :]
        ends_cleanly = len(data) % _RECORD_BYTES == 0 and not after_last_row.strip(b" \0")
        if ends_cleanly and rows_read >= rows_declared:
            return
    raise InputError(f"it is not a sound SAS file: it breaks off after {rows_read:,} rows. Copy or save it again.")
