"""The one reader of input tables: CSV, TSV, gzip, Parquet and xlsx, as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import itertools
import os
import re
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv

from popopt import labels
from popopt.errors import InputError, no_effect
from popopt.files.columns import MISSING, to_frame

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_DELIMITERS = ",;\t|"
_PEEK = 60  # rows in which the header is sought
_HEAD = 10_000  # lines that hold those, and any comments between them
_FILLER = re.compile(rb'\n(#|[ \t,;|"]*(\n|$))')


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    skip_rows: int | None = None,
    header_rows: int = 1,
    missing: Sequence[str] = MISSING,
    counts: bool = False,
) -> pd.DataFrame:
    """Read a table, finding out from the file whatever is left as None.

    ``skip_rows`` counts the rows above the header, not counting empty ones and ``#`` comments. With several
    ``header_rows`` the columns are a MultiIndex. ``counts=True`` says that the numbers may be whole and large,
    so that ``1.234`` is not taken for a fraction without evidence. A column stays text if a number would lose
    something, such as a leading zero. ``attrs["source"]`` is the file's name, and ``attrs["notes"]`` lists what
    had to be assumed.
    """
    path = Path(path)
    notes: list[str] = []
    is_set = {
        "encoding": encoding is not None,
        "delimiter": delimiter is not None,
        "decimal": decimal is not None,
        "sheet": sheet is not None,
        "skip_rows": skip_rows is not None,
        "header_rows": header_rows != 1,
        "missing": not set(missing) <= {*MISSING, "None"},  # the last is pandas's, and so PopulationSim's, default
    }
    try:
        data = path.read_bytes()
        if data[:2] == b"\x1f\x8b":
            data = gzip.decompress(data)
    except FileNotFoundError:
        beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        close = labels.nearest(path.name, beside, 0.8)
        raise InputError(f"{path} does not exist. " + (f"Did you mean {close!r}?" if close else "Add it.")) from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}). Check the file, or save it again.") from None
    try:
        if data[:4] == b"PAR1":
            frame = _parquet(data)
            has_no_use_for = ["encoding", "delimiter", "decimal", "sheet", "skip_rows", "header_rows", "missing"]
        else:
            if data[:4] == b"PK\x03\x04":
                data, delimiter = _sheet_as_csv(data, sheet), ","
                has_no_use_for = ["encoding", "delimiter"]
            elif data[:4] == b"\xd0\xcf\x11\xe0":
                raise InputError("it is an old or encrypted Excel file. Save it as xlsx or CSV.")
            else:
                data = _as_utf8(data, encoding, notes)
                has_no_use_for = ["sheet"]
            names, columns, delimiter = _delimited(data, delimiter, skip_rows, header_rows, notes)
            frame = to_frame(names, columns, delimiter, decimal, missing, counts)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    unused = [name for name in has_no_use_for if is_set[name]]
    if unused:
        notes.append(no_effect(unused, "the file's own format settles that"))
    frame.attrs = {"source": path.name, "notes": tuple(f"{path.name}: {note}" for note in notes)}
    return frame


def _parquet(data: bytes) -> pd.DataFrame:
    import pyarrow.parquet as pq

    try:
        table = pq.ParquetFile(pa.BufferReader(data)).read()
        kept = [name for name in table.column_names if not name.startswith("__index_level_")]
        columns = [table[name].combine_chunks() for name in kept]
        columns = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in columns]
        return to_frame([name.strip() for name in kept], columns, ",", ".", ("",), False, infer=False)
    except (pa.ArrowException, OSError, KeyError) as error:
        raise InputError(f"it is not a sound Parquet file ({error}). Write it again.") from None


def _sheet_as_csv(data: bytes, sheet: str | None) -> bytes:
    try:
        import openpyxl
    except ImportError:
        raise InputError("reading xlsx needs openpyxl. Install popopt with the extra `excel` or `all`.") from None
    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {page.title: list(page.values) for page in book.worksheets if sheet in (None, page.title)}
    except Exception as error:  # openpyxl has no root for what a damaged file raises
        raise InputError(f"it is not a sound xlsx file ({error}). Save it again.") from None
    if not sheets:
        raise InputError(f"it has no sheet {sheet!r}. {labels.suggest(sheet, book.sheetnames)}")
    filled = [name for name, rows in sheets.items() if any(cell is not None for row in rows for cell in row)]
    if len(filled) > 1:
        raise InputError(f"it has several sheets ({labels.some(filled)}). Choose one with the `sheet` setting.")
    rows, text = sheets[filled[0]] if filled else [], io.StringIO()
    width = max(map(len, rows), default=0)
    csv.writer(text).writerows([*row, *[None] * (width - len(row))] for row in rows)
    return text.getvalue().encode()


def _as_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 5 * data[:200].count(0) > len(data[:200]):
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    if encoding is None and data.isascii():
        return data.rstrip(b"\x1a")
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = data.decode(attempt).lstrip("\ufeff").rstrip("\x1a").encode()
        except (UnicodeError, LookupError):
            continue
        if attempt == "cp1252" and encoding is None:
            _refuse_damaged_utf8(data)
            notes.append("it is not UTF-8, and was read as Windows-1252. If letters look wrong, set `encoding`.")
        return text
    raise InputError(f"it is not text in {encoding or 'UTF-8 or Windows-1252'}. Set `encoding`, such as cp1250.")


def _refuse_damaged_utf8(data: bytes) -> None:
    """Text in a code page is seldom valid UTF-8 by chance. Where most of it is, a few bytes are stray."""
    text = data.decode("utf-8", "replace")
    stray = text.count("\N{REPLACEMENT CHARACTER}")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * stray:
        line = text.partition("\N{REPLACEMENT CHARACTER}")[0].count("\n") + 1
        raise InputError(f"it is UTF-8, but line {line} has a byte that is not. Correct it, or set `encoding`.")


def _is_filler(line: bytes) -> bool:
    return line.startswith(b"#") or not line.strip(b' \t,;|"')


def _split(lines: list[bytes], delimiter: str) -> list[tuple[list[str], int]]:
    """The first rows, each with the number of lines read up to its end."""
    reader = csv.reader((line.decode() + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        return [([cell.strip() for cell in row], reader.line_num) for row in itertools.islice(reader, _PEEK)]
    except csv.Error as error:
        raise InputError(f"it cannot be split into fields ({error}). Check its quotation marks.") from None


def _width(rows: list[tuple[list[str], int]]) -> tuple[int, int]:
    """The most usual number of fields, and in how many rows it occurs."""
    return max(Counter(len(row) for row, _ in rows).items(), key=lambda pair: pair[::-1])


def _delimited(
    data: bytes, delimiter: str | None, skip_rows: int | None, header_rows: int, notes: list[str]
) -> tuple[list[Any], list[pa.Array], str]:
    lines = _lines(data)
    if lines and len(declared := lines[0].strip(b'"')) == 5 and declared.lower().startswith(b"sep="):
        delimiter, lines = delimiter or declared[4:].decode(), lines[1:]
    lines = _without_filler(lines)
    if not lines:
        raise InputError("it is empty. It needs a header row and data.")
    if delimiter is None:
        # A comma also occurs inside numbers, so any other delimiter that splits the rows as evenly wins.
        shapes = {candidate: _width(_split(lines, candidate)) for candidate in _DELIMITERS}
        delimiter = max(shapes, key=lambda d: (shapes[d][0] > 1, shapes[d][1], d != ",", shapes[d][0]))
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"{delimiter!r} cannot separate fields. Set `delimiter` to one character, such as ';'.")
    rows = _split(lines, delimiter)
    if skip_rows is None:
        skip_rows = _titles(rows)
        if skip_rows:
            notes.append(f"{skip_rows} rows above the header were taken for a title. If not, set `skip_rows`.")
    header = rows[skip_rows : skip_rows + header_rows]
    if len(header) < header_rows:
        raise InputError("it ends before its header does. Check `skip_rows` and `header_rows`.")
    columns = _body(lines[header[-1][1] :], delimiter, max(len(row) for row, _ in header))
    names = [tuple(row[i] if i < len(row) else "" for row, _ in header) for i in range(len(columns))]
    kept = [i for i, name in enumerate(names) if any(name) or pc.any(pc.not_equal(columns[i], "")).as_py()]
    named = [name if header_rows > 1 else name[0] or f"column {i + 1}" for i, name in enumerate(names)]
    repeated = [name for name, times in Counter(named[i] for i in kept).items() if times > 1]
    if repeated:
        raise InputError(f"the header repeats {labels.some(repeated)}. Rename them, or set `header_rows`.")
    return [named[i] for i in kept], [columns[i] for i in kept], delimiter


def _lines(data: bytes) -> list[bytes]:
    """The rest of a long file stays in one piece, if no line of it is to be dropped."""
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    *head, rest = data.split(b"\n", _HEAD)
    rest = rest.removesuffix(b"\n")
    if len(head) < _HEAD or _FILLER.search(b"\n" + rest):
        return data.splitlines()
    return [*head, rest]


def _without_filler(lines: list[bytes]) -> list[bytes]:
    """Drop comments and empty rows, except inside a quoted field."""
    suspects = [i for i, line in enumerate(lines) if line[:1] in b'# \t,;|"' and _is_filler(line)]
    dropped, quotes, start = set(), 0, 0
    for index in suspects:
        quotes, start = quotes + sum(line.count(b'"') for line in lines[start:index]), index
        if quotes % 2 == 0:
            dropped.add(index)
            start += 1
    return [line for i, line in enumerate(lines) if i not in dropped] if dropped else lines


def _titles(rows: list[tuple[list[str], int]]) -> int:
    """A title fills its first cell, or a few, where the rows below it fill many more."""
    filled = [sum(map(bool, row)) for row, _ in rows]
    width = _width(rows)[0]
    for index, (row, _) in enumerate(rows[:-1]):
        most = max(filled[index + 1 :])
        lone = filled[index] == 1 and bool(row[0]) and most > 1
        if not (lone or (filled[index] <= 2 < most - 1 and (len(row) != width or not row[-1]))):
            return index
    return len(rows) - 1


def _body(lines: list[bytes], delimiter: str, width: int) -> list[pa.Array]:
    names = [str(i) for i in range(width)]
    data = b"\n".join(lines) + b"\n"
    if not lines:
        return [pa.array([], pa.string()) for _ in names]
    if (delimiter + ' "').encode() not in data and data.count(b'"') % 2 == 0:
        try:
            table = pacsv.read_csv(
                pa.BufferReader(data),
                pacsv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
                pacsv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                pacsv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
            return [pc.utf8_trim_whitespace(column.combine_chunks()) for column in table.columns]
        except pa.ArrowInvalid:
            pass  # Rows of uneven length: the slower reader below mends them or names the fault.
    rows: list[list[str]] = []
    try:
        for row in csv.reader(io.StringIO(data.decode()), delimiter=delimiter, skipinitialspace=True):
            if any(cell.strip() for cell in row[width:]) or (row and row[-1].endswith("\n")):
                raise InputError(
                    f"data row {len(rows) + 1} has an open quotation mark, or more fields than the header's {width}: "
                    f"{delimiter.join(row)[:60]!r}. Quote fields that hold {delimiter!r}, or set `delimiter`."
                )
            rows.append([cell.strip() for cell in row[:width]] + [""] * (width - len(row)))
    except csv.Error as error:
        raise InputError(f"data row {len(rows) + 1} cannot be split ({error}). Check its quotation marks.") from None
    return [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]
