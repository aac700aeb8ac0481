"""A project's input files: where they are, and what was read from them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from popopt.errors import Findings, InfeasibleError, InputError
from popopt.files.tables import read_table
from popopt.files.yaml_file import read_yaml
from popopt.model.geography import Geography
from popopt.model.sample import Sample
from popopt.model.target import Target
from popopt.synthesis.checks.unsampled import check_columns, check_without_sample
from popopt.synthesis.problem import Problem


@dataclass
class Files:
    """Reads each file once, and remembers all of them for the record of a run."""

    findings: Findings = field(default_factory=Findings)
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
            self._tables[key] = read_table(path, **options)
            self.paths.append(path)
            # pandas copies `attrs` at every step, so only the file's name stays there.
            for note in self._tables[key].attrs.pop("notes"):
                self.findings.warn(note)
        return self._tables[key].copy(deep=False)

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
