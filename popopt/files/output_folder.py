"""Replace a folder's outputs all at once, and never touch a file that popopt did not write."""

from __future__ import annotations

import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from popopt import labels
from popopt.errors import InputError

RECORD, RECORD_VERSION = "run.json", 1
_STAGING = ".popopt-staging-"


class OutputFolder:
    """Files are written aside, and moved in when the block ends without an error.

    With a ``command``, `run.json` lists the files, so that a later run of it may replace or remove them. Without
    one, no file that is there may change.
    """

    def __init__(self, path: Path, command: str | None = None, expected: Iterable[str] = ()) -> None:
        self.path, self.command = path, command
        self.record: dict[str, Any] = {}
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Choose a folder for the output.")
        self._earlier = self._read_record() if command else {}
        self._refuse_foreign(expected)

    def __enter__(self) -> OutputFolder:
        self._created = not self.path.exists()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._sweep()
            self._staging = Path(tempfile.mkdtemp(prefix=f"{_STAGING}{os.getpid()}-", dir=self.path))
        except OSError as error:
            raise InputError(f"cannot write to {self.path} ({error.strerror}). Choose another folder.") from None
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            if error is None:
                self._commit()
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)
            if self._created:
                with suppress(OSError):
                    self.path.rmdir()
        if isinstance(error, OSError):
            raise InputError(f"cannot write to {self.path} ({error}). Free some space, or choose another folder.")

    def file(self, name: str) -> Path:
        """Where to write the output of this name."""
        path = self._staging / name
        if not path.resolve().is_relative_to(self._staging.resolve()) or name == RECORD or path.exists():
            raise InputError(f"an output cannot be called {name!r}. Choose a plain name that no other output has.")
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _read_record(self) -> dict[str, int]:
        """The size of each file of the earlier run."""
        if not (self.path / RECORD).exists():
            return {}
        try:
            record = json.loads((self.path / RECORD).read_text())
            if record["format"] == "popopt-run" and record["command"] == self.command:
                return {RECORD: -1} | {name: int(size) for name, size in record["files"].items()}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            pass
        raise InputError(f"{self.path / RECORD} is not from `popopt {self.command}`. Choose another folder.")

    def _refuse_foreign(self, names: Iterable[str]) -> None:
        foreign = [name for name in names if (self.path / name).exists() and name not in self._earlier]
        if foreign:
            raise InputError(
                f"{self.path} already has {labels.some(foreign)}, which would be overwritten. Move them, or choose "
                "another folder."
            )

    def _sweep(self) -> None:
        """Remove what a killed run left half written."""
        for folder in self.path.glob(f"{_STAGING}*") if os.name == "posix" else ():
            try:
                os.kill(int(folder.name.removeprefix(_STAGING).partition("-")[0]), 0)
            except ProcessLookupError:
                shutil.rmtree(folder, ignore_errors=True)
            except (ValueError, OSError):
                continue

    def _commit(self) -> None:
        staged = {p.relative_to(self._staging).as_posix(): p for p in sorted(self._staging.rglob("*")) if p.is_file()}
        there = [name for name in staged if name not in self._earlier and (self.path / name).exists()]
        self._refuse_foreign(
            n for n in there if (self.path / n).is_dir() or (self.path / n).read_bytes() != staged[n].read_bytes()
        )
        if self.command:
            head = {"format": "popopt-run", "version": RECORD_VERSION, "command": self.command}
            record = head | self.record | {"files": {name: path.stat().st_size for name, path in staged.items()}}
            staged[RECORD] = self._staging / RECORD
            staged[RECORD].write_text(json.dumps(record, indent=1, default=_plain) + "\n")
        with _uninterrupted():
            for name, path in staged.items():
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                path.replace(self.path / name)
            for name, size in self._earlier.items():
                stale = self.path / name
                inside = stale.resolve().is_relative_to(self.path.resolve())
                if name not in staged and inside and stale.is_file() and stale.stat().st_size == size:
                    stale.unlink()
                    with suppress(OSError):
                        stale.parent.rmdir()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else dict(value) if hasattr(value, "keys") else str(value)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
