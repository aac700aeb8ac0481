"""What a run of any kind of project works with: its settings, its clock, its warnings and its folder."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from popopt.errors import InputError, PopoptError
from popopt.files.record import Clock, input_hashes, run_record
from popopt.formats.contents import Source
from popopt.project.journal import Journal, fingerprint
from popopt.runner import Progress, silent
from popopt.synthesis.settings import Settings

Warn = Callable[[Iterable[str]], None]


class Job:
    """``warn`` is called with each batch of new warnings."""

    def __init__(
        self, source: Source, settings: Settings, progress: Progress | None = None, warn: Warn | None = None
    ) -> None:
        self.source = source
        self.settings = settings
        self.clock = Clock(read=round(source.seconds, 3))
        self.warnings: list[str] = []
        self.resumed_steps = 0
        self._progress = progress or silent
        self._show = warn

    @cached_property
    def hashes(self) -> dict[str, str]:
        paths = list(self.source.inputs)
        if isinstance(self.settings.start, str | os.PathLike):
            if not os.path.isfile(self.settings.start):
                raise InputError(f"{self.settings.start} does not exist. Give `start` a saved fit.")
            paths.append(Path(self.settings.start))
        return input_hashes(paths)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._progress(name, 0, 1)
        with self.clock(name):
            yield

    def warn(self, messages: Iterable[str], subject: str = "") -> None:
        """Keep and show those that are new. ``subject`` is what they are about, if not the base."""
        new = []
        for message in messages:
            named = f"{subject}: {message}" if subject else message
            if message not in self.warnings and named not in self.warnings:
                self.warnings.append(named)
                new.append(named)
        if self._show is not None:
            self._show(new)

    @contextmanager
    def working(self, journal_in: Path | None) -> Iterator[Settings]:
        """The settings to work with. Finished steps are kept in the given folder until the block ends well."""
        identity = fingerprint(self.hashes, self.settings)
        journal = None if journal_in is None or identity is None else Journal(journal_in, identity)
        if journal is not None and journal.discarded:
            self.warn(["an interrupted run had other inputs, settings or code, so this one starts afresh."])
        try:
            with self.settings.running(journal, self._progress) as settings:
                yield settings
        except PopoptError:
            # The same input would fail again, unless it was the cluster that failed.
            if journal is not None and self.settings.client is None:
                journal.clear()
            raise
        if journal is not None:
            self.resumed_steps = journal.recalled
            journal.clear()

    def record(self, settings: Mapping[str, Any], results: Mapping[str, Any], description: str) -> dict[str, Any]:
        """The content of run.json."""
        record = run_record(self.hashes, settings, results, self.warnings, self.clock, self.resumed_steps)
        return {"description": description, **record}
