"""A folder in which files are written aside, to be moved into its parent all together or not at all."""

from __future__ import annotations

import json
import secrets
import shutil
import stat
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_PREFIX = ".popopt-staging-"
_REPLACED, _PLAN = ".replaced", ".plan"  # the files that were moved out of the way, and the names of the new ones


class Staging:
    def __init__(self, path: Path) -> None:
        self.path, self.target = path, path.parent

    @classmethod
    def inside(cls, target: Path) -> Staging:
        # Not `mkdtemp`: its folder is private, and on Windows the files would keep that when they are moved out.
        path = target / f"{_PREFIX}{secrets.token_hex(4)}"
        path.mkdir()
        return cls(path)

    @classmethod
    def left_in(cls, target: Path) -> list[Staging]:
        return [cls(path) for path in target.glob(f"{_PREFIX}*")]

    def files(self) -> list[str]:
        return [path.relative_to(self.path).as_posix() for path in sorted(self.path.rglob("*")) if path.is_file()]

    def move_in(self, new: Sequence[str], old: Sequence[str]) -> None:
        """Move the old files out of the target, and then the new ones in. If that raises, call `undo`."""
        for name in old:
            _move(self.target / name, self.path / _REPLACED / name)
        (self.path / _PLAN).write_text(json.dumps(list(new)))
        for name in new:
            _move(self.path / name, self.target / name)
        (self.path / _REPLACED).mkdir(exist_ok=True)
        (self.path / _REPLACED).replace(self.path / ".discarded")  # from here on there is no way back
        (self.path / _PLAN).unlink()
        _remove_empty_folders(self.target, old)

    def undo(self) -> None:
        """Put the target back as it was, also after a run that was killed while it moved its files."""
        if (self.path / ".discarded").exists():
            return
        with suppress(FileNotFoundError, ValueError):  # no plan, or half of one: nothing new has been moved
            new = [name for name in json.loads((self.path / _PLAN).read_text()) if _stays_inside(name)]
            for name in new:
                if not (self.path / name).exists() and (self.target / name).exists():
                    _move(self.target / name, self.path / name)
            _remove_empty_folders(self.target, new)
        (self.path / _PLAN).unlink(missing_ok=True)
        replaced = Staging(self.path / _REPLACED)
        for name in replaced.files():
            _move(replaced.path / name, self.target / name)
        replaced.remove()

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
        if self.path.exists():  # Windows does not delete a file that is marked read-only
            with suppress(OSError):
                for name in self.files():
                    (self.path / name).chmod(stat.S_IWRITE | stat.S_IREAD)
            shutil.rmtree(self.path, ignore_errors=True)


def _stays_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def _remove_empty_folders(top: Path, names: Sequence[str]) -> None:
    for name in names:
        with suppress(OSError):
            for folder in Path(name).parents[:-1]:
                (top / folder).rmdir()
