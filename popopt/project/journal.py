"""Keep the finished work of a run, so that the same run can go on after an interruption.

A run makes the same calls in the same order every time. So it is enough to number the results.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from popopt import registry
from popopt.files import archive
from popopt.registry import Step
from popopt.rounding.pipeline import Draw
from popopt.solvers.audit import BlockAudit
from popopt.solvers.dual.evaluation import Held
from popopt.solvers.newton.elimination import Reduced
from popopt.solvers.newton.outer import Course, Dual, State
from popopt.solvers.newton.penalty import Point, Stage
from popopt.solvers.newton.tasks import BlockState, Position
from popopt.synthesis.settings import Settings
from popopt.version import __version__

_PREFIX = ".popopt-work-"
_CLASSES = (Course, State, Stage, Dual, Held, Position, BlockState, Point, Reduced, Draw, BlockAudit)


class Journal:
    def __init__(self, parent: Path, fingerprint: str) -> None:
        self.folder = parent / f"{_PREFIX}{fingerprint[:32]}"
        self.recalled, self._calls = 0, 0
        self.discarded = [folder for folder in parent.glob(f"{_PREFIX}*") if folder != self.folder]
        for folder in self.discarded:
            shutil.rmtree(folder, ignore_errors=True)

    def next_keys(self, count: int) -> list[Any]:
        self._calls += 1
        return [self.folder / f"{self._calls}-{index}" for index in range(count)]

    def recall(self, key: Any) -> Any:
        try:
            result = archive.read(key, archive.makers_of(_CLASSES))
        except archive.FAULTS:
            return None  # not there, or not whole: the work is done again
        self.recalled += 1
        return result

    def keep(self, key: Any, result: Any) -> None:
        self.folder.mkdir(exist_ok=True)
        archive.write(key, result, _CLASSES)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def fingerprint(hashes: Mapping[str, str], settings: Settings) -> str | None:
    """The same for two runs only if they must give the same result. None where that cannot be told."""
    if not (isinstance(settings.method, str | None) and isinstance(settings.rounding, str | None)):
        return None  # code that was handed over directly need not be in any file
    record = {key: value for key, value in settings.record().items() if key not in ("workers", "scheduler")}
    try:
        essence = json.dumps([__version__, np.__version__, hashes, record, _plugin_hashes(settings)], sort_keys=True)
    except TypeError:
        return None  # a setting is an object, such as a fit or a table
    return hashlib.sha256(essence.encode()).hexdigest()


def _plugin_hashes(settings: Settings) -> list[str]:
    """Of the code of a method or rounder that is not popopt's: its own package, and all that is not installed."""
    steps: list[Step] = [] if settings.method is None else [registry.find_method(settings.method)]
    steps.append(settings.made_whole().rounder)
    packages = {step.function.__module__.partition(".")[0] for step in steps} - {"popopt"}
    if not packages:
        return []
    installed = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib", "scripts"))
    files = set()
    for name, module in list(sys.modules.items()):
        package, file = name.partition(".")[0], getattr(module, "__dict__", {}).get("__file__")
        if package == "popopt" or not isinstance(file, str) or not os.path.isfile(file):
            continue
        if package in packages or not file.startswith(installed):
            files.add(Path(file))
            if name == package and package in packages and hasattr(module, "__path__"):
                files.update(Path(file).parent.rglob("*.py"))  # also those that it has yet to import
    return sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
