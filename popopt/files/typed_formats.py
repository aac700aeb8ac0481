"""Files that say themselves what is a number: Parquet, Stata, SPSS and SAS."""

from __future__ import annotations

import io
import re
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from popopt import labels
from popopt.errors import InputError
from popopt.files import sas_transport
from popopt.files.columns import chosen_columns, frame_of
from popopt.files.options import ReadOptions

Reader = Callable[[bytes, ReadOptions, list[str]], pa.Table]

_SAS_DATA = bytes(12) + bytes.fromhex("c2ea8160")
_OLD_STATA = re.compile(rb"[\x68-\x73][\x01\x02]\x01")


def typed_reader(data: bytes) -> Reader | None:
    if data.startswith(b"PAR1"):
        return _parquet
    if data.startswith(b"<stata_dta>") or _OLD_STATA.match(data):
        return _stata
    if data.startswith((b"$FL2", b"$FL3")):
        return partial(_spss_or_sas, "read_sav")
    if data.startswith(_SAS_DATA):
        return partial(_spss_or_sas, "read_sas7bdat")
    if data.startswith(sas_transport.FILE_HEADER):
        return _sas_transport
    return None


def typed_frame(table: pa.Table, options: ReadOptions) -> pd.DataFrame:
    stored_names = table.column_names  # pyarrow lists them anew each time it is asked
    kept = [position for position, name in enumerate(stored_names) if not name.startswith("__index_level_")]
    names = [stored_names[position].strip() for position in kept]
    if len(set(names)) < len(names):
        twice = dict.fromkeys(name for name in names if names.count(name) > 1)
        raise InputError(f"its columns repeat {labels.some(twice)}. Rename them.")
    as_text, as_numbers = (chosen_columns(names, own) for own in (options.text, options.numbers))
    arrays = []
    for name, position in zip(names, kept, strict=True):
        column = table.column(position).combine_chunks()
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        column = _recoded(column, options)
        try:
            if name in as_text or pa.types.is_decimal(column.type):
                column = column.cast(pa.string())
            if name in as_numbers or (pa.types.is_decimal(table.column(position).type) and name not in as_text):
                column = _whole_if_whole(column.cast(pa.float64()))
        except pa.ArrowException:
            raise InputError(f"column {name!r} cannot be read as `text` or `numbers` asks. Correct either.") from None
        arrays.append(column)
    return frame_of(names, arrays)


def _recoded(column: pa.Array, options: ReadOptions) -> pa.Array:
    """With `missing` and `zero` applied."""
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    if not (is_number or pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column
    for texts, value in ((options.missing, None), (options.zero, "0")):
        for text in texts or ():
            with suppress(ValueError):  # a word, for a column of numbers
                is_code = (
                    pc.equal(column.cast(pa.float64(), False), float(text)) if is_number else pc.equal(column, text)
                )
                column = pc.if_else(is_code, pa.scalar(value, pa.string()).cast(column.type), column)
    return column


def _whole_if_whole(column: pa.Array) -> pa.Array:
    is_whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**53))
    return column.cast(pa.int64()) if pc.all(is_whole).as_py() else column


def _parquet(data: bytes, options: ReadOptions, notes: list[str]) -> pa.Table:
    import pyarrow.parquet as pq

    try:
        return pq.ParquetFile(pa.BufferReader(data)).read()
    except (pa.ArrowException, OSError, KeyError) as error:
        raise InputError(f"it is not a sound Parquet file ({error}). Write it again.") from None


def _stata(data: bytes, options: ReadOptions, notes: list[str]) -> pa.Table:
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as file,
        ):
            frame, has_labels = file.read(), bool(file.value_labels())
    except Exception as error:  # pandas has no root for what a damaged file raises
        raise InputError(f"it is not a sound Stata file ({error}). Save it again, or as CSV or Parquet.") from None
    return _of_statistical_package(frame, has_labels, notes)


def _spss_or_sas(function: str, data: bytes, options: ReadOptions, notes: list[str]) -> pa.Table:
    frame, described = _through_pyreadstat(function, data, options)
    return _of_statistical_package(frame, bool(described.variable_value_labels), notes)


def _sas_transport(data: bytes, options: ReadOptions, notes: list[str]) -> pa.Table:
    sas_transport.require_one_table(data)
    frame, described = _through_pyreadstat("read_xport", data, options)
    sas_transport.require_all_rows(data, len(frame), sum(described.variable_storage_width.values()))
    return _of_statistical_package(frame, bool(described.variable_value_labels), notes)


def _through_pyreadstat(function: str, data: bytes, options: ReadOptions) -> tuple[pd.DataFrame, Any]:
    """The table, and pyreadstat's description of it."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            "reading SPSS and SAS needs pyreadstat. Install popopt with the extra `stats` or `all`."
        ) from None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(data)
        try:
            return getattr(pyreadstat, function)(str(path), encoding=options.encoding)
        except Exception as error:  # not every version of pyreadstat gives its errors a public name
            raise InputError(
                f"it is not a sound SPSS or SAS file ({error}). Save it again, or set `encoding`."
            ) from None


def _of_statistical_package(frame: pd.DataFrame, has_labels: bool, notes: list[str]) -> pa.Table:
    """They hold whole numbers as floats, and Stata's floats have seven digits: 0.1 must not become 0.100000001."""
    if has_labels:
        notes.append("its values have labels. The codes are read, and targets must name those.")
    columns = []
    for name in frame:
        column = pa.array(frame[name], from_pandas=True)
        if pa.types.is_float32(column.type):
            column = column.cast(pa.string()).cast(pa.float64())
        if pa.types.is_floating(column.type):
            column = _whole_if_whole(column)
        columns.append(column.cast(pa.int64()) if pa.types.is_integer(column.type) else column)
    return pa.table(columns, [str(name) for name in frame])
