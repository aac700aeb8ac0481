"""What a run is asked to do, and the record of it."""

from __future__ import annotations

import hashlib
import json
import os
import platform
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import popopt
from popopt.io.project import Project

_LIBRARIES = ("numpy", "pandas", "pyarrow", "scipy", "numba", "cvxpy", "distributed")


@dataclass(frozen=True)
class Request:
    """The command line. Whatever is None or empty is left to the project."""

    project: Path
    out: Path
    method: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    rounding: str | None = None
    rounding_options: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    solver: dict[str, Any] = field(default_factory=dict)
    borrow: bool = False
    harmonise: str | None = None
    replicates: int = 1
    format: str = "csv"
    save_fit: bool = False
    start: Path | None = None
    populationsim_names: bool = False
    workers: int = 1
    scheduler: str | None = None

    def applied_to(self, project: Project) -> Project:
        """The project as the command line changes it. Another method or rounder does not inherit its options."""
        method, rounding = self.method or project.method, self.rounding or project.rounding
        return replace(
            project,
            problem=project.problem.replace(borrow=self.borrow or project.problem.borrow),
            method=method,
            options={**(project.options if method == project.method else {}), **self.options},
            rounding=rounding,
            rounding_options={
                **(project.rounding_options if rounding == project.rounding else {}),
                **self.rounding_options,
            },
            seed=project.seed if self.seed is None else self.seed,
            solver={**project.solver, **self.solver},
            prepare=(*project.prepare, *[("harmonise", {"how": self.harmonise})] * bool(self.harmonise)),
        )

    def fingerprint(self, hashes: dict[str, str]) -> str:
        """The same for two runs only if they must give the same result."""
        settings = {k: v for k, v in asdict(self).items() if k not in ("project", "out", "workers", "scheduler")}
        essence = popopt.__version__, sys.modules["numpy"].__version__, hashes, settings
        return hashlib.sha256(json.dumps(essence, sort_keys=True, default=str).encode()).hexdigest()


def input_hashes(paths: Sequence[Path]) -> dict[str, str]:
    """The SHA-256 of each file, by its path from the folder that holds them all."""
    paths = [Path(os.path.abspath(path)) for path in paths]
    root, hashes = os.path.commonpath([path.parent for path in paths]), {}
    for path in paths:
        with path.open("rb") as file:
            hashes[path.relative_to(root).as_posix()] = hashlib.file_digest(file, "sha256").hexdigest()
    return hashes


def project_name(path: Path) -> str:
    path = Path(os.path.abspath(path))
    return path.name if path.is_dir() else path.parent.name if path.name == "popopt.yaml" else path.stem


def versions() -> dict[str, str]:
    used = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {"popopt": popopt.__version__, "python": platform.python_version(), **used}


class Clock(dict[str, float]):
    """Seconds by stage."""

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self[stage] = round(self.get(stage, 0) + time.perf_counter() - began, 3)
