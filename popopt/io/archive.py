"""Store nested arrays, frames and popopt's own records in one file, with no pickle.

The file is a signature line, the length of a JSON header as 8 bytes (little-endian), the header, and then the
raw arrays and Parquet tables that the header points to.
"""

from __future__ import annotations

import dataclasses
import importlib
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_SIGNATURE = b"popopt archive\n"
# The only classes that a file can name.
_CLASSES = {
    "compile.arrays": "Level Control Cells Block Compiled",
    "model.divergences": "Entropy ChiSquare Logit SquaredShares",
    "population.population": "Draw",
    "solvers.newton.elimination": "Reduced",
    "solvers.newton.inner": "Progress",
    "solvers.newton.penalty": "Point",
    "solvers.solution": "Solution Weights",
}
_HOMES = {name: f"popopt.{module}" for module, names in _CLASSES.items() for name in names.split()}
FAULTS = (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError)  # of a damaged file


def is_known(value: object) -> bool:
    return _HOMES.get(type(value).__name__) == type(value).__module__


def write(path: Path, value: Any) -> None:
    """Write beside the path and then move, so that the file is whole or absent."""
    blobs: list[Any] = []
    header = json.dumps(_encode(value, blobs)).encode()
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(_SIGNATURE + len(header).to_bytes(8, "little") + header)
            for blob in blobs:
                file.write(len(blob).to_bytes(8, "little"))
                file.write(blob)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path, only: str | None = None) -> Any:
    """The value, or one entry of it. A file that is not whole raises one of `FAULTS`."""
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
    return _decode(header if only is None else header["dict"][only], blobs[1:])


def _encode(value: Any, blobs: list[Any]) -> Any:
    def each(items: Any) -> dict[str, Any]:
        return {name: _encode(item, blobs) for name, item in items}

    if isinstance(value, np.ndarray):
        blobs.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
        return {"array": len(blobs) - 1, "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, pd.Index):
        return {"index": _encode(pd.DataFrame({"labels": value}), blobs)}
    if isinstance(value, pd.DataFrame):
        blobs.append(value.to_parquet(index=False))
        return {"frame": len(blobs) - 1, "rows": len(value)}
    if is_known(value):
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return {"class": type(value).__name__, "fields": each((name, getattr(value, name)) for name in names)}
    if isinstance(value, dict):
        return {"dict": each(value.items())}
    if isinstance(value, list | tuple):
        return [_encode(item, blobs) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float | None) else str(value)


def _decode(value: Any, blobs: list[memoryview]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, blobs) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.frombuffer(blobs[value["array"]], value["dtype"]).reshape(value["shape"]).copy()
    if "index" in value:
        return pd.Index(_decode(value["index"], blobs)["labels"]).rename(None)
    if "frame" in value:
        return pd.read_parquet(io.BytesIO(blobs[value["frame"]])).reindex(range(value["rows"]))
    entries = {name: _decode(item, blobs) for name, item in value["fields" if "fields" in value else "dict"].items()}
    return (
        entries
        if "dict" in value
        else getattr(importlib.import_module(_HOMES[value["class"]]), value["class"])(**entries)
    )
