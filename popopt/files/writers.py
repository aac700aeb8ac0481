"""Write tables as CSV or Parquet, part by part."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from popopt import labels
from popopt.column_names import HOUSEHOLD_ID, PERSON_ID, WEIGHT
from popopt.files.spellings import for_writing

# Text that a spreadsheet would run. A sign before a plain number or a range, as in -9 or +65, is harmless.
_FORMULA = r"^([=@\t\r]|[+\-].*[^\d.\-+ ])"
_SIGNED_NUMBER = r"^[+\-][\d.,]+([eE][+\-]?\d+)?$"
# A Parquet dictionary would only make these columns larger.
_NEVER_REPEATED = (HOUSEHOLD_ID, PERSON_ID, WEIGHT)

Part = tuple[pd.DataFrame, Sequence[np.ndarray]]  # columns of its own, and the row of each source
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # such as `map`


def _arrow(frame: pd.DataFrame, format: str) -> pa.Table:
    def array(values: pd.Series) -> pa.Array:
        try:
            result = pa.array(values, from_pandas=True)
        except pa.ArrowException:
            result = pa.array(values.map(labels.text, na_action="ignore").astype(labels.TEXT))
        result = result.combine_chunks() if isinstance(result, pa.ChunkedArray) else result
        return result.dictionary_decode() if pa.types.is_dictionary(result.type) else result

    frame = labels.intervals_as_text(for_writing(frame, format))
    return pa.table([array(frame.iloc[:, i]) for i in range(frame.shape[1])], [str(name) for name in frame.columns])


def _field(values: Any) -> pa.Array:
    """A column as CSV fields."""
    if not (pa.types.is_nested(values.type) or "binary" in str(values.type) or pa.types.is_float16(values.type)):
        text = values.cast(pa.string())
        if not (pa.types.is_string(values.type) or pa.types.is_large_string(values.type)):
            return text.fill_null("") if text.null_count else text
    else:
        text = pa.array([_as_json(cell) for cell in values.to_pylist()], pa.string())
    disarmed = pc.replace_substring_regex(text, _FORMULA, r"'\1", max_replacements=1)
    text = pc.if_else(pc.match_substring_regex(text, _SIGNED_NUMBER), text, disarmed)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, r'[",;\t|\r\n]|^#'), quoted, text).fill_null("")


def _as_json(cell: Any) -> str | None:
    """Lists and records, which CSV has no form for. Bytes, such as a geometry's, become hexadecimal."""
    if cell is None or isinstance(cell, bytes):
        return None if cell is None else cell.hex()
    return json.dumps(cell, default=str, ensure_ascii=False)


def _line(table: pa.Table) -> pa.Array:
    return pc.binary_join_element_wise(*(_field(column.combine_chunks()) for column in table.columns), ",")


def write_rows(
    path: Path,
    sources: Sequence[pd.DataFrame],
    parts: Iterable[Part],
    mapped: Mapper = map,
    order: Sequence[str] | None = None,
) -> None:
    """Write rows that are some columns of their own, followed by a row of each source.

    For CSV, each source row is turned into text once, however often it is copied, and ``mapped`` may put the parts
    together on other threads. ``order`` names the columns in another order, in which each source's stay together.
    """
    format = "parquet" if path.suffix == ".parquet" else "csv"
    kept = [index for index, source in enumerate(sources) if source.shape[1]]
    tables = [_arrow(sources[index], format) for index in kept]
    pieces = ((_arrow(own, format), [rows[index] for index in kept]) for own, rows in parts)
    if format == "parquet":
        return _write_parquet(path, tables, pieces, order)
    first = next(pieces)
    groups = [*([name] for name in first[0].column_names), *(table.column_names for table in tables)]
    places = list(range(len(groups)))
    if order is not None:
        places.sort(key=lambda place: order.index(groups[place][0]))
    lines = [_line(table) for table in tables]
    if (last_source := places[-1] - first[0].num_columns) >= 0:
        lines[last_source] = _ended(lines[last_source])
    names = pa.array([name for place in places for name in groups[place]])
    with path.open("wb") as file:
        file.write(",".join(_field(names).to_pylist()).encode() + b"\n")
        for text in mapped(partial(_text, lines, places), chain([first], pieces)):
            file.write(text)


def _ended(fields: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(fields, "", "\n")


def _text(lines: list[pa.Array], places: list[int], piece: tuple[pa.Table, list[np.ndarray]]) -> Any:
    """The bytes of a part. ``lines`` are those of the sources. One that comes last has its line ends."""
    own, rows = piece
    fields = [_field(column.combine_chunks()) for column in own.columns]
    fields += [line.take(index) for line, index in zip(lines, rows, strict=True)]
    if not len(fields[0]):
        return b""
    if places[-1] < own.num_columns:
        fields[places[-1]] = _ended(fields[places[-1]])
    text = pc.binary_join_element_wise(*(fields[place] for place in places), ",")
    _, offsets, data = text.buffers()
    return data[: np.frombuffer(offsets, np.int32)[len(text)]]


def _write_parquet(
    path: Path, tables: list[pa.Table], parts: Iterable[tuple[pa.Table, list[np.ndarray]]], order: Sequence[str] | None
) -> None:
    import pyarrow.parquet as pq

    writer = None
    try:
        for own, rows in parts:
            pieces = [own, *(table.take(index) for table, index in zip(tables, rows, strict=True))]
            whole = pa.table(
                [c for piece in pieces for c in piece.columns], [n for p in pieces for n in p.column_names]
            )
            whole = whole if order is None else whole.select(order)
            coded = [name for name in whole.column_names if name not in _NEVER_REPEATED]
            writer = writer or pq.ParquetWriter(path, whole.schema, use_dictionary=coded, write_statistics=False)
            writer.write_table(whole)
    finally:
        if writer is not None:
            writer.close()


def write_frames(path: Path, frames: Iterable[pd.DataFrame]) -> None:
    steps = ((frame, start) for frame in frames for start in range(0, max(len(frame), 1), 200_000))
    write_rows(path, [], ((frame.iloc[start : start + 200_000], []) for frame, start in steps))


def write_frame(path: Path, frame: pd.DataFrame) -> None:
    write_frames(path, [frame])
