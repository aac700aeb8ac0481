"""Store nested arrays, frames and popopt's own records in one file, with no pickle.

The file is a signature line and then parts, each after its length in 8 bytes (little-endian): a JSON header, the raw
arrays and Parquet tables that it points to, and the SHA-256 of all that comes before. Early files lack the last.
"""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels

_SIGNATURE = b"popopt archive\n"
_SUMMED = "sha256"  # the key by which the header says that the last part is a checksum
FAULTS = (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError)  # of a damaged file


def write(path: Path, value: Any, classes: Sequence[type]) -> None:
    """Write beside the path and then move, so that the file is whole or absent.

    ``classes`` are the data classes and named tuples that the value may hold.
    """
    blobs: list[Any] = []
    encoded = _encode(value, blobs, classes)
    header = json.dumps({_SUMMED: True} | (encoded if isinstance(value, dict) else {"value": encoded})).encode()
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            checksum = hashlib.sha256()
            for piece in (_SIGNATURE, *(own for blob in (header, *blobs) for own in (_length(blob), blob))):
                file.write(piece)
                checksum.update(piece)
            file.write(_length(checksum.digest()) + checksum.digest())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _length(blob: Any) -> bytes:
    return len(blob).to_bytes(8, "little")


def read(path: Path, makers: Mapping[str, Callable[..., Any]], only: str | None = None) -> Any:
    """The value, or one entry of it. ``makers`` make an object of its fields, by the name of its class.

    A file that is not whole, or names another class, raises one of `FAULTS`.
    """
    data, blobs, start = memoryview(path.read_bytes()), [], len(_SIGNATURE)
    if data[:start] != _SIGNATURE:
        raise ValueError("it lacks popopt's signature")
    while start < len(data):
        end = start + 8 + int.from_bytes(data[start : start + 8], "little")
        if end > len(data):
            raise ValueError("it is cut short")
        blobs.append(data[start + 8 : end])
        start = end
    header = json.loads(bytes(blobs[0]))
    if _SUMMED in header or len(header) > 1:  # an early header has one key
        if only is None and hashlib.sha256(data[: -8 - len(blobs[-1])]).digest() != blobs[-1]:
            raise ValueError("it is damaged: its checksum does not match")
        header = header.get("value", header)
    if only is not None:
        header = header["dict"][only]
    return _decode(header, blobs[1:], makers)


def makers_of(classes: Sequence[type]) -> dict[str, Callable[..., Any]]:
    return {kind.__name__: kind for kind in classes}


def _encode(value: Any, blobs: list[Any], classes: Sequence[type]) -> Any:
    def each(items: Any) -> dict[str, Any]:
        return {name: _encode(item, blobs, classes) for name, item in items}

    if isinstance(value, np.ndarray):
        blobs.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
        return {"array": len(blobs) - 1, "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, pd.Index):
        return {"index": _encode(pd.DataFrame({"labels": value}), blobs, classes)}
    if isinstance(value, pd.DataFrame):
        blobs.append(labels.intervals_as_text(value).to_parquet(index=False))
        return {"frame": len(blobs) - 1, "rows": len(value)}
    if type(value) in classes:
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return {"class": type(value).__name__, "fields": each((name, getattr(value, name)) for name in names)}
    if isinstance(value, dict):
        return {"dict": each(value.items())}
    if isinstance(value, list | tuple):
        return [_encode(item, blobs, classes) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float | None) else str(value)


def _decode(value: Any, blobs: list[memoryview], makers: Mapping[str, Callable[..., Any]]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, blobs, makers) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.frombuffer(blobs[value["array"]], value["dtype"]).reshape(value["shape"]).copy()
    if "index" in value:
        return pd.Index(_decode(value["index"], blobs, makers)["labels"]).rename(None)
    if "frame" in value:
        return pd.read_parquet(io.BytesIO(blobs[value["frame"]])).reindex(range(value["rows"]))
    if "dict" in value:
        return {name: _decode(item, blobs, makers) for name, item in value["dict"].items()}
    return makers[value["class"]](**_decode({"dict": value["fields"]}, blobs, makers))
