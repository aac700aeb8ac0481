"""A project's input files: where they are, and what was read from them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from popopt import labels
from popopt.errors import Findings, InfeasibleError, InputError, no_effect
from popopt.files.options import ReadOptions
from popopt.files.tables import read_with
from popopt.files.yaml_file import read_yaml
from popopt.model.geography import Geography
from popopt.model.sample import Sample
from popopt.model.target import Target
from popopt.synthesis.checks.unsampled import check_columns, check_without_sample
from popopt.synthesis.problem import Problem


@dataclass(frozen=True)
class Places:
    """Where else a project's files are, as the command line says."""

    config: tuple[Path, ...] = ()
    data: tuple[Path, ...] = ()
    base: Path | None = None
    base_output: Path | None = None

    def refuse(self, *names: str, reason: str) -> None:
        if given := [name.replace("_", "-") for name in names if getattr(self, name)]:
            raise InputError(f"{no_effect(given, reason)} Leave it out.")

    def data_file(self, usual: Path, name: str) -> Path:
        """In the first of the data folders that has it. Windows writes paths with backslashes."""
        paths = [folder / own for folder in self.data or [usual] for own in (name, name.replace("\\", "/"))]
        return next(filter(Path.exists, paths), paths[0])


@dataclass
class Files:
    """Reads each file once, and remembers all of them for the record of a run."""

    findings: Findings = field(default_factory=Findings)
    notes: list[str] = field(default_factory=list)  # what is said only to those who ask
    paths: list[Path] = field(default_factory=list)
    sample_tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # even if they make no valid sample
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def settings(self, path: Path) -> dict[str, Any]:
        settings, repeated = read_yaml(path)
        self.paths.append(path)
        if repeated:
            self.findings.warn(f"{path.name} repeats {', '.join(repeated)}. The last of each counts.")
        return settings

    def table(self, path: Path, **options: Any) -> pd.DataFrame:
        key = repr((path, sorted(options.items())))
        if key not in self._tables:
            self._tables[key] = read_with(path, ReadOptions(**options))
            self.paths.append(path)
            # pandas copies `attrs` at every step, so the notes do not stay there.
            for note in self._tables[key].attrs.pop("notes"):
                self.findings.warn(note)
        return labels.own_copy(self._tables[key])

    def incomplete(
        self,
        sample: Sample | None,
        geography: Geography | None,
        targets: list[Target],
        crosswalk: pd.DataFrame | None,
        levels: list[str],
    ) -> InputError:
        """The error for a project with faults, after checking as much of the rest as can be checked."""
        if sample is not None and targets and (geography is not None or not levels):
            with self.findings.collect(), suppress(InfeasibleError):
                self.findings.warnings += Problem(sample, geography, targets).check()
        elif targets:
            check_columns(targets, self.sample_tables, self.findings)
            check_without_sample(targets, sample, crosswalk, levels, self.findings)
        return InputError(*self.findings.errors)
