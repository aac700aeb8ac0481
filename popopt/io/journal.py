"""Keep the finished work of a run, so that the same run can go on after an interruption.

A run makes the same calls in the same order every time. So it is enough to number the results.
"""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any

from popopt.io import archive

_PREFIX = ".popopt-work-"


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
            result = archive.read(key)
        except archive.FAULTS:
            return None  # not there, or not whole: the work is done again
        self.recalled += 1
        return result

    def keep(self, key: Any, result: Any) -> None:
        self.folder.mkdir(exist_ok=True)
        archive.write(key, result)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
