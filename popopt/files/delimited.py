"""From delimited text to named columns of text."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv

from popopt import labels
from popopt.errors import InputError
from popopt.files.codes import is_figure
from popopt.files.options import ReadOptions
from popopt.files.published import Header, Row, find_footnotes, find_header, is_data

_DELIMITERS = ",;\t|"
_PEEK = 100  # rows in which the header is sought
_OPENING = 100_000  # bytes in which the delimiter is sought, at the least
_TAILS = (4_000, 400_000)  # bytes in which footnotes are sought: the second only if the first has no data
_HASHED = re.compile(rb"^#.*\n?", re.MULTILINE)
_ENDING_COMMENT = re.compile(rb'^((?:[^"#\n]|"[^"\n]*")++)#.*', re.MULTILINE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])$")
_EUROSTAT_CORNER = re.compile(r"[\w,]+\\time(_period)?", re.IGNORECASE)  # such as freq,unit,geo\TIME_PERIOD


class Sheet(NamedTuple):
    names: list[Any]
    columns: list[pa.Array]
    delimiter: str = ","
    is_published: bool = False  # whether its layout is an office's, so that it may hold flags and codes
    is_of_census_bureau: bool = False


def read_delimited(data: bytes, options: ReadOptions, notes: list[str]) -> Sheet:
    """``data`` is UTF-8."""
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    delimiter = options.delimiter
    if declared := re.match(rb'"?sep=([^\n"])"?[,;]*\n', data, re.IGNORECASE):
        delimiter, data = delimiter or declared[1].decode("latin-1"), data[declared.end() :]
    uncommented = _HASHED.sub(b"", _opening(data))
    delimiter = delimiter or _likeliest_delimiter(uncommented if uncommented.strip() else data)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"{delimiter!r} cannot separate fields. Set `delimiter` to one character, such as ';'.")
    if options.comments and options.as_pandas:
        data = _ENDING_COMMENT.sub(rb"\1", data)
    if options.comments is not False and (data.startswith(b"#") or b"\n#" in data):
        data = _without_comments(data, _head(uncommented, delimiter), delimiter, options, notes)
    rows = _head(data, delimiter)
    if not rows:
        raise InputError("it is empty. It needs a header row and data.")
    header = find_header(rows, options, notes)
    end = None if options.plain else _end_of_table(data, header, delimiter, notes)
    columns = _filled_rows(_body(data[header.end : end], delimiter, len(header.names)), header, notes)
    for position in range(header.nested):
        columns[position] = pc.fill_null_forward(pc.if_else(pc.equal(columns[position], ""), None, columns[position]))
    names, columns = _named(header.names, columns, options, notes)
    is_published = header.has_preamble or header.is_of_census_bureau
    sheet = Sheet(names, columns, delimiter, is_published, header.is_of_census_bureau)
    return _with_dimensions_apart(sheet) if names and _EUROSTAT_CORNER.fullmatch(str(names[0])) else sheet


def _opening(data: bytes) -> bytes:
    """The first lines, whole. One line of a wide table may be longer than `_OPENING`."""
    file = io.BytesIO(data)
    lines = file.readlines(_OPENING)
    lines += islice(file, max(_PEEK - len(lines), 0))
    return b"".join(lines)


def _rows(data: bytes, delimiter: str, start: int = 0) -> Iterator[Row]:
    """Those that are not empty."""
    file = io.BytesIO(data)
    file.seek(start)
    follows_gap = False
    try:
        for cells in csv.reader((line.decode() for line in file), delimiter=delimiter, skipinitialspace=True):
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(cells, start, file.tell(), follows_gap)
            start, follows_gap = file.tell(), not any(cells)
    except csv.Error as error:
        raise InputError(f"it cannot be split into fields ({error}). Check its quotation marks.") from None


def _head(data: bytes, delimiter: str) -> list[Row]:
    return list(islice(_rows(data, delimiter), _PEEK))


def _end_of_table(data: bytes, header: Header, delimiter: str, notes: list[str]) -> int | None:
    for length in _TAILS:
        rows = _tail(data, header.end, length, delimiter)
        if any(is_data(row, header) for row in rows):
            return find_footnotes(rows, header, notes)
    return None


def _tail(data: bytes, first: int, length: int, delimiter: str) -> list[Row]:
    """The last rows, from the start of a line that no quoted field runs over."""
    start = first
    if len(data) - first > length:
        start = data.find(b"\n", len(data) - length) + 1
        while start and data.count(b'"', start) % 2:
            start = data.find(b"\n", start) + 1
        start = start or len(data)
    return list(_rows(data, delimiter, start))


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """In how many rows the most usual number of fields above one occurs, and that number."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return max(((times, width) for width, times in widths.items()), default=(0, 1))


def _likeliest_delimiter(data: bytes) -> str:
    def merit(delimiter: str) -> tuple[int, bool, int]:
        rows = []
        with suppress(InputError):  # with a wrong delimiter, a long line is more than a field may hold
            for row in islice(_rows(data, delimiter), _PEEK):
                rows.append(row)
        times, width = _usual_width(rows)
        if times < min(2, len(rows)) and len(rows[0].cells) == 1:
            times = 0  # one label that holds it, in a table of one column
        # A comma also occurs inside numbers, so any other delimiter that splits the rows as evenly wins.
        return (times, delimiter != ",", width) if times else (0, width == 1, 0)

    return max(_DELIMITERS, key=merit)


def _without_comments(data: bytes, rows: list[Row], delimiter: str, options: ReadOptions, notes: list[str]) -> bytes:
    """A line that starts with # is a comment, unless it reads as a row. ``rows`` are some of the other rows."""
    width = _usual_width(rows)[1]
    full = [row for row in rows if len(row.cells) == width]
    first_is_number = len(full) > 1 and all(is_figure(row.cells[0]) for row in full[1:])
    kinds = [[*map(is_figure, row.cells)] for row in full[:2]]
    lacks_header = bool(full) and any(kinds[0]) and kinds[0] == kinds[-1] and options.header_rows == 1
    kept, dropped, kept_rows = [], [], []
    position = quotes = 0
    is_in_table = False
    for found in _HASHED.finditer(data):
        before = data[position : found.start()]
        position, quotes, is_in_table = found.end(), quotes + before.count(b'"'), is_in_table or bool(before.strip())
        row = next(_rows(found[0], delimiter))
        reads_as_row = row.cells[0][1:2] != " "
        if quotes % 2 or (is_in_table and _SPREADSHEET_ERROR.match(row.cells[0])):
            is_comment = False
        elif options.comments or len(row.cells) != width:
            is_comment = True
        elif is_in_table:
            is_comment = first_is_number or not reads_as_row
            kept_rows += [] if is_comment else [row]
        else:
            is_last = not data[position:].lstrip(b"\n").startswith(b"#")
            are_names = all(len(cell.split()) <= 3 and ":" not in cell and not is_figure(cell) for cell in row.cells)
            is_comment = not (is_last and are_names and width > 1 and (lacks_header or row.cells[0] == "#"))
        kept += [before] if is_comment else [before, found[0]]
        quotes += 0 if is_comment else found[0].count(b'"')
        if is_comment and is_in_table and len(row.cells) == width:
            dropped.append(row)
    if dropped and not options.comments:
        notes.append(
            f"the row {labels.some(dropped, 2)} was taken for a comment. If it is data, set `comments: false`."
        )
    if kept_rows:
        notes.append(f"the row {labels.some(kept_rows, 2)} was taken for data. If it is not, set `comments: true`.")
    return b"".join([*kept, data[position:]])


def _body(data: bytes, delimiter: str, width: int) -> list[pa.Array]:
    names = [str(position) for position in range(width)]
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
            pass  # Rows of uneven length, or none: the slower reader mends them or names the fault.
    return _uneven_body(data.decode().removesuffix("\n") + "\n", delimiter, width)


def _uneven_body(text: str, delimiter: str, width: int) -> list[pa.Array]:
    rows: list[list[str]] = []
    try:
        for row in csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True):
            if any(cell.strip() for cell in row[width:]) or (row and row[-1].endswith("\n")):
                raise InputError(
                    f"data row {len(rows) + 1} has an open quotation mark, or more fields than the header's {width}: "
                    f"{delimiter.join(row)[:60]!r}. Quote fields that hold {delimiter!r}, or set `delimiter`."
                )
            if row:
                rows.append([cell.strip() for cell in row[:width]] + [""] * (width - len(row)))
    except csv.Error as error:
        raise InputError(f"data row {len(rows) + 1} cannot be split ({error}). Check its quotation marks.") from None
    return [pa.array([row[position] for row in rows], pa.string()) for position in range(width)]


def _rows_equal_to(columns: list[pa.Array], cells: list[str]) -> np.ndarray:
    is_equal = np.ones(len(columns[0]), bool)
    for column, cell in zip(columns, cells, strict=True):
        if is_equal.any():
            is_equal &= pc.equal(column, cell).to_numpy(zero_copy_only=False)
    return is_equal


def _filled_rows(columns: list[pa.Array], header: Header, notes: list[str]) -> list[pa.Array]:
    """Without empty rows, and without the header where files that were joined repeat it."""
    names = header.names
    is_dropped = _rows_equal_to(columns, [""] * len(columns))
    if len(names) > 1 and isinstance(names[0], str) and (is_header := _rows_equal_to(columns, names)).any():
        if header.has_preamble:
            raise InputError("it holds several tables, one below the other. Save each in a file of its own.")
        notes.append(f"the header stands again among the data, and was set aside ({is_header.sum():,} times).")
        is_dropped |= is_header
    return [column.filter(~is_dropped) for column in columns] if is_dropped.any() else columns


def _named(
    names: list[Any], columns: list[pa.Array], options: ReadOptions, notes: list[str]
) -> tuple[list[Any], list[pa.Array]]:
    """Without the columns that have neither a name nor a value."""
    kept: dict[Any, pa.Array] = {}
    repeated = []
    for position, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not any(name) and not pc.any(pc.not_equal(column, "")).as_py():
            continue
        name = name or f"column {position + 1}"
        if name in kept:
            repeated.append(name)
            name = f"{name}.{repeated.count(name)}"
        kept[name] = column
    if repeated and not options.as_pandas:
        raise InputError(
            f"the header repeats {labels.some(dict.fromkeys(repeated))}. Rename them, or set `header_rows`."
        )
    if repeated:
        notes.append(f"the header repeats {labels.some(dict.fromkeys(repeated))}. The first of each keeps its name.")
    return list(kept), list(kept.values())


def _with_dimensions_apart(sheet: Sheet) -> Sheet:
    """Eurostat's TSV has all dimensions but time in its first column."""
    dimensions = sheet.names[0].partition("\\")[0].split(",")
    parts = pc.split_pattern(sheet.columns[0], ",")
    if not pc.all(pc.equal(pc.list_value_length(parts), len(dimensions))).as_py():
        return sheet
    keys = [pc.list_element(parts, position) for position in range(len(dimensions))]
    return Sheet([*dimensions, *sheet.names[1:]], [*keys, *sheet.columns[1:]], ",", is_published=True)
