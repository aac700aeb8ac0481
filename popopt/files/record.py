"""What run.json says of any command: versions, inputs and times."""

from __future__ import annotations

import hashlib
import os
import platform
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from popopt.version import __version__

_LIBRARIES = ("numpy", "pandas", "pyarrow", "scipy", "numba", "cvxpy", "distributed")


def input_hashes(paths: Sequence[Path]) -> dict[str, str]:
    """The SHA-256 of each file, by its path from the folder that holds them all, if one does."""
    if not paths:
        return {}
    paths = [Path(os.path.abspath(path)) for path in paths]
    try:
        root = os.path.commonpath([path.parent for path in paths])
    except ValueError:  # they are on several drives, which no folder holds
        root = None
    hashes = {}
    for path in paths:
        name = path if root is None else path.relative_to(root)
        with path.open("rb") as file:
            hashes[name.as_posix()] = hashlib.file_digest(file, "sha256").hexdigest()
    return hashes


def versions() -> dict[str, str]:
    used = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {"popopt": __version__, "python": platform.python_version(), **used}


class Clock(dict[str, float]):
    """Seconds by stage."""

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self[stage] = round(self.get(stage, 0) + time.perf_counter() - began, 3)


def run_record(
    inputs: Mapping[str, str],
    settings: Mapping[str, Any],
    results: Mapping[str, Any],
    warnings: Sequence[str],
    times: Mapping[str, float],
    resumed_steps: int = 0,
) -> dict[str, Any]:
    return {
        "versions": versions(),
        "inputs": inputs,
        "settings": settings,
        **results,
        "warnings": warnings,
        "resumed_steps": resumed_steps,
        "times": times,
    }
