"""From a path to the bytes of a table, through gzip and zip."""

from __future__ import annotations

import gzip
import io
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from popopt import labels
from popopt.errors import InputError, no_effect
from popopt.memory import require_memory

ZIP = b"PK\x03\x04"
_TABLES = (".csv", ".tsv", ".dat", ".json", ".parquet", ".xlsx", ".gz", ".dta", ".sav", ".zsav", ".sas7bdat", ".xpt")
_DAMAGED = (OSError, EOFError, ValueError, zlib.error, zipfile.BadZipFile, RuntimeError)
_COPIES = 3  # of its bytes, that reading a table holds at once


def file_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        close = labels.nearest(path.name, beside, 0.8)
        raise InputError(f"{path} does not exist. " + (f"Did you mean {close!r}?" if close else "Add it.")) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Check the file, or save it again.") from None


def unpacked(data: bytes, member: str | None, notes: list[str]) -> bytes:
    """The table itself. A workbook is a zip file too, and stays as it is."""
    try:
        data = _without_gzip(data)
        if data.startswith(ZIP):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    chosen = archive.getinfo(_chosen(archive.namelist(), member))
                    require_memory(_COPIES * chosen.file_size, f"reading {chosen.filename}", "Unzip it, and cut it.")
                    return _without_gzip(archive.read(chosen))
    except _DAMAGED as error:
        raise InputError(f"it cannot be unpacked ({error}). Check the file, or save it again.") from None
    if member is not None:
        notes.append(no_effect(["member"], "it is no zip file"))
    return data


def _without_gzip(data: bytes) -> bytes:
    return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data


def _chosen(names: list[str], member: str | None) -> str:
    files = [name for name in names if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
    if member is not None:
        found = [name for name in files if member in (name, PurePosixPath(name).name)]
        if len(found) != 1:
            raise InputError(f"it has no single member {member!r}. {labels.suggest(member, files)}")
        return found[0]
    # data.census.gov puts the column labels and the notes beside the data.
    tables = [name for name in files if name.lower().endswith(_TABLES) and "metadata" not in name.lower()]
    tables = tables or [name for name in files if name.lower().endswith(".txt")] or files
    if len(tables) != 1:
        raise InputError(
            f"it holds {len(tables)} tables ({labels.some(tables)}). Choose one with the `member` setting."
        )
    return tables[0]
