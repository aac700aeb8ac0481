"""The totals of a census project, as its files and as the lines of its project file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from popopt import labels
from popopt.census.catalogue import Table
from popopt.census.classes import Classes
from popopt.census.published import Cells
from popopt.errors import Findings, InputError

_OF_TOTALS = 100  # times the weight of a class


@dataclass
class Targets:
    zones: pd.DataFrame
    weight: float  # of the loss of an estimate that has a margin
    findings: Findings
    files: dict[str, pd.DataFrame] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)

    def finest(self, code: str, table: Table, published: Mapping[str, Cells]) -> tuple[str, Cells]:
        """The finest of the zones' levels for which the table has every zone."""
        usable = [level for level in self.zones.columns[::-1] if level in published]
        for level in usable:
            if self.zones[level].isin(published[level].estimates.index).all():
                if level == "tract" and table.finest == "block_group" and table.finest in self.zones:
                    self.findings.warn(f"{code} is used by tract, as its files do not have it for every block group.")
                return level, published[level].of(self.zones[level].unique())
        if not usable:
            raise InputError(f"{code} is given only by block group. Add its tracts, or choose --level block_group.")
        lacking = self.zones[usable[-1]][~self.zones[usable[-1]].isin(published[usable[-1]].estimates.index)]
        raise InputError(
            f"{code} lacks the {usable[-1]} {labels.some(lacking.unique())}. Give files that cover the place."
        )

    def add_hard_total(self, code: str, table: Table, published: Mapping[str, Cells]) -> None:
        level, cells = self.finest(code, table, published)
        values = cells.estimates[table.total]
        if values.isna().any():
            raise InputError(
                f"{code} has no total for the {level} {labels.some(values.index[values.isna()])}. Check its file."
            )
        title = "Occupied housing units" if table.of == "households" else table.title
        file = self._add_file(f"total_{table.of}", level, pd.DataFrame({"total": values}))
        self.lines += [
            f"# {title}, from {code}. These hold exactly.",
            f"- {{name: {table.of}, of: {table.of}, level: {level}, file: {file}, hard: true}}",
        ]

    def add_person_total(self, code: str, table: Table, published: Mapping[str, Cells]) -> None:
        """Small estimates have small margins, so the classes alone would pull the total down by some per cent."""
        level, cells = self.finest(code, table, published)
        assert table.total is not None
        self.lines += [f"# All persons, from {code}. The greater weight holds them while the classes give way."]
        self.lines += ["- name: persons"]
        self._add_estimates("total_persons", table, level, cells, {"total": [table.total]}, _OF_TOTALS * self.weight)

    def add_classes(self, code: str, table: Table, published: Mapping[str, Cells], classes: Classes) -> None:
        level, cells = self.finest(code, table, published)
        self.lines.append(f"# {code}: {table.title}".replace("\n", " "))
        self.lines += [f"#   Merged, for want of records: {label}".replace("\n", " ") for label in classes.merged]
        self.lines += [f"- name: {table.name}", f"  by: {table.name}"]
        self._add_estimates(code, table, level, cells, classes.cells, self.weight)

    def _add_estimates(
        self, name: str, table: Table, level: str, cells: Cells, classes: dict[str, list[int]], weight: float
    ) -> None:
        sums = {label: cells.summed(own) for label, own in classes.items()}
        estimates, margins = (pd.DataFrame({label: own[kind] for label, own in sums.items()}) for kind in (0, 1))
        self.lines += [f"  of: {table.of}", f"  level: {level}", f"  file: {self._add_file(name, level, estimates)}"]
        if blank := int(estimates.isna().sum(axis=None)):
            self.findings.warn(f"{name} has no value for {labels.counted(blank, 'estimate')}, left unspecified.")
        if margins.isna().all(axis=None):
            self.findings.warn(f"{name} has no margins of error, so the method reconciled weighs it.")
            return
        if lacking := int((margins.isna() & estimates.notna()).sum(axis=None)):
            self.findings.warn(f"{name}: {lacking:,} estimates have no margin of error, and get the table's largest.")
        file = self._add_file(f"{name}_margins", level, margins.fillna(margins.max(axis=None)))
        self.lines += [f"  margin_of_error: {{file: {file}}}", f"  loss: {{kind: squared, weight: {weight:g}}}"]

    def _add_file(self, name: str, level: str, values: pd.DataFrame) -> str:
        self.files[f"{name}.csv"] = values.rename_axis(level).reset_index()
        return f"{name}.csv"
