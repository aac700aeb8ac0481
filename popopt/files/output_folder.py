"""Replace a folder's outputs all at once, and never touch a file that popopt did not write."""

from __future__ import annotations

import errno
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from popopt import labels
from popopt.errors import InputError
from popopt.files.staging import Staging
from popopt.interrupts import if_cut_short, uninterrupted

RECORD, RECORD_VERSION = "run.json", 1
_LOCK = ".popopt-lock"


class OutputFolder:
    """Files are written aside, and moved in when the block ends without an error.

    With a ``command``, `run.json` lists the files, so that a later run of it may replace or remove them. Without
    one, no file that is there may change. While the block lasts, no other run can use the folder.
    """

    def __init__(self, path: Path, command: str | None = None, expected: Iterable[str] = ()) -> None:
        self.path, self.command = path, command
        self.record: dict[str, Any] = {}
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Choose a folder for the output.")
        self._expected = list(expected)

    def __enter__(self) -> OutputFolder:
        with ExitStack() as stack:
            try:
                if not self.path.exists():
                    stack.callback(_remove_if_empty, self.path)
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(_locked(self.path))
                for left in Staging.left_in(self.path):  # by a run that was killed
                    left.undo()
                    left.remove()
                self._staging = Staging.inside(self.path)
            except OSError as error:
                raise InputError(f"cannot write to {self.path} ({error.strerror}). Choose another folder.") from None
            stack.callback(self._discard)
            self._earlier = self._read_record() if self.command else {}
            self._refuse_foreign(self._expected)
            self._refuse_open_files()
            self._held = stack.pop_all()
        self._held.enter_context(if_cut_short(self._held.close))
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._held:
            try:
                if error is None:
                    self._commit()
            except OSError as failure:
                error = failure
        if isinstance(error, OSError):
            raise InputError(f"cannot write to {self.path} ({error}). Free some space, or choose another folder.")

    def _discard(self) -> None:
        with suppress(OSError):  # it then stays, for the next run to finish undoing
            self._staging.undo()
            self._staging.remove()

    def file(self, name: str) -> Path:
        """Where to write the output of this name."""
        path = self._staging.path / name
        if not path.resolve().is_relative_to(self._staging.path.resolve()) or name == RECORD or path.exists():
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
                f"{self.path} already has {labels.some(foreign)}, which would be overwritten. Move "
                f"{'them' if len(foreign) > 1 else 'it'}, or choose another folder."
            )

    def _refuse_open_files(self) -> None:
        """Before the work, and not after it. Windows lets nobody write to a file that Excel has open."""
        for name in self._earlier:
            path = self.path / name
            try:
                if path.is_file() and os.access(path, os.W_OK):
                    path.open("r+b").close()
            except PermissionError:
                raise InputError(f"{path} is open in another program. Close it, or choose another folder.") from None

    def _commit(self) -> None:
        staged, new = self._staging.path, self._staging.files()
        there = [name for name in new if name not in self._earlier and (self.path / name).exists()]
        self._refuse_foreign(
            n for n in there if (self.path / n).is_dir() or (self.path / n).read_bytes() != (staged / n).read_bytes()
        )
        if self.command:
            head = {"format": "popopt-run", "version": RECORD_VERSION, "command": self.command}
            record = head | self.record | {"files": {name: (staged / name).stat().st_size for name in new}}
            (staged / RECORD).write_text(json.dumps(record, indent=1, default=_plain) + "\n")
            new.append(RECORD)
        old = [name for name in (*self._earlier, *there) if self._is_replaced(name, new)]
        with uninterrupted():
            try:
                self._staging.move_in(new, old)
            except OSError as error:
                raise self._kept_aside(error) from None

    def _is_replaced(self, name: str, new: list[str]) -> bool:
        """A file of the earlier run that has no successor goes too, unless it was edited since."""
        path = self.path / name
        if not path.is_file() or (not path.resolve().is_relative_to(self.path.resolve()) and name not in new):
            return False
        return name in new or path.stat().st_size == self._earlier[name]

    def _kept_aside(self, error: OSError) -> InputError:
        """Put the earlier output back, and keep the new one beside it."""
        self._staging.undo()
        aside = next(path for number in count(1) if not (path := self.path / f"new_output_{number}").exists())
        self._staging.path.replace(aside)
        return InputError(
            f"a file in {self.path} cannot be replaced ({error}). Is it open in Excel? The earlier output is as it "
            f"was, and all of the new one is in {aside}. Close the file and run again, or take the output from there."
        )


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system holds the lock, and so frees it when a run is killed."""
    import filelock

    lock = filelock.FileLock(folder / _LOCK, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another run is writing to {folder}. Wait for it, or choose another folder.") from None
    except (NotImplementedError, OSError) as error:
        if getattr(error, "errno", errno.ENOSYS) not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise  # some network drives have no locks, and that is no reason to refuse them
    try:
        yield
    finally:
        with suppress(OSError):  # Windows deletes it only on release
            (folder / _LOCK).unlink()
        lock.release()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else dict(value) if hasattr(value, "keys") else str(value)
