"""Read a little of a large file: some columns of some rows, a block at a time."""

from __future__ import annotations

import csv
import gzip
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.csv as pacsv

from popopt.errors import InputError

_BLOCK = 1 << 22  # bytes


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, pa.ArrowInvalid, UnicodeError) as error:
        raise InputError(f"{path} cannot be read ({str(error)[:200]}). Delete it, and fetch it again.") from None


def tables_in(path: Path) -> Iterator[Any]:
    """Each CSV file of a zip file, or the file itself, open for reading."""
    if path.suffix.lower() != ".zip":
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            yield file
        return
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.lower().endswith(".csv") and not name.startswith("__MACOSX"):
                with archive.open(name) as member:
                    yield member


def header_of(file: IO[bytes], delimiter: str) -> list[str]:
    line = file.readline().decode("utf-8-sig")
    if line.lstrip().startswith("<"):
        raise OSError("it is a web page, and no table")
    return [name.strip().upper() for name in next(csv.reader([line], delimiter=delimiter), [])]


def some_rows(
    file: IO[bytes], header: list[str], wanted: Collection[str], delimiter: str, is_kept: Callable[[Any], Any]
) -> pa.Table:
    """As text, from a file whose header has been read. ``is_kept`` is given each block of rows."""
    columns = [name for name in dict.fromkeys(header) if name in wanted]
    options = (
        pacsv.ReadOptions(column_names=header, block_size=2 * _BLOCK, use_threads=False),
        pacsv.ParseOptions(delimiter=delimiter),
        pacsv.ConvertOptions(include_columns=columns, column_types=dict.fromkeys(columns, pa.string())),
    )
    kept = [pa.table({name: pa.array([], pa.string()) for name in columns})]
    # Not Arrow's own stream, which reads far ahead. No field of these files holds a line break.
    while lines := file.read(_BLOCK) + file.readline():
        block = pacsv.read_csv(pa.BufferReader(lines), *options)
        if len(rows := block.filter(is_kept(block))):
            kept.append(rows)
    return pa.concat_tables(kept)
