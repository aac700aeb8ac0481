"""The project file of kind ``register``."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pandas as pd

from popopt import labels, register
from popopt.errors import InputError
from popopt.io.files import Files
from popopt.io.native import Reader
from popopt.io.schema import CommonSpec, File, Names, Section
from popopt.register.master import checked


class ZonesSpec(Section):
    file: File
    area: str
    zone: str


class ZoneTotalsSpec(Section):
    file: File
    variant: Literal["harmonised", "imposed"] = "harmonised"


class IncomeSpec(Section):
    column: str
    classes: dict[str, tuple[float, float | None]]
    transform: str
    tail: float = 2.0


class EstimateSpec(Section):
    file: File
    household: str
    adult: str


class TablesSpec(Section):
    adult: File
    spouse: File
    children: File
    child: File


class HouseholdsSpec(Section):
    method: Literal["matching", "sampling"] = "matching"
    attributes: Names
    couple: str
    shared: Names = []  # noqa: RUF012
    min_count: float | None = None
    sample: EstimateSpec | None = None
    tables: TablesSpec | None = None


class RegisterSpec(CommonSpec):
    kind: Literal["register"]
    start: File
    zones: ZonesSpec
    targets: list[File]
    income_scenario: IncomeSpec | None = None
    zone_totals: ZoneTotalsSpec | None = None
    enumeration: Literal["whole", "fractional"] = "whole"
    households: HouseholdsSpec | None = None


@dataclass(frozen=True, eq=False)
class RegisterProject:
    spec: RegisterSpec
    start: pd.DataFrame
    zones: pd.DataFrame
    targets: list[pd.DataFrame]
    zone_totals: pd.Series | None
    tables: register.HouseholdTables | None
    warnings: tuple[str, ...] = ()
    inputs: tuple[Path, ...] = ()

    def check(self) -> tuple[str, ...]:
        table = checked(self.start, self.targets, self.zones)[0]
        for name in ("adult", "spouse", "children", "child") if self.tables is not None else ():
            self.tables._conditional(name, table)  # type: ignore[union-attr]
        return self.warnings

    def _describe(self) -> str:
        return (
            f"{len(self.start):,} starting cells, "
            f"{len(self.zones):,} zones and {sum(map(len, self.targets)):,} target cells"
        )


def read_register(path: Path, spec: RegisterSpec, files: Files) -> RegisterProject:
    reader, findings, targets, totals, tables = Reader.of(path, spec, files), files.findings, [], None, None
    with findings.collect():
        start = reader.table(spec.start, counts=True)
    with findings.collect():
        zones = pd.DataFrame(
            {name: labels.column(reader.table(spec.zones.file), name) for name in (spec.zones.area, spec.zones.zone)}
        )
    for file in spec.targets:
        with findings.collect():
            targets.append(_shifted(reader.table(file, counts=True), spec))
    with findings.collect():
        if spec.zone_totals is not None:
            table = reader.table(spec.zone_totals.file, counts=True)
            totals = table.set_index(labels.column_name(table, spec.zones.zone)).iloc[:, -1]
    with findings.collect("households"):
        tables = None if spec.households is None else _tables(reader, spec.households)
    findings.raise_errors()
    if spec.income_scenario and not any(labels.find_column(target, spec.income_scenario.column) for target in targets):
        raise InputError(
            f"{path.name}: no target has the income column {spec.income_scenario.column!r}. Correct its name."
        )
    return RegisterProject(spec, start, zones, targets, totals, tables)


def _shifted(target: pd.DataFrame, spec: RegisterSpec) -> pd.DataFrame:
    if spec.income_scenario is None or labels.find_column(target, spec.income_scenario.column) is None:
        return target
    return register.shift_incomes(target, **spec.income_scenario.given(), seed=spec.seed)


def _tables(reader: Reader, spec: HouseholdsSpec) -> register.HouseholdTables:
    common = spec.given("method", "sample", "tables")
    if spec.sample is not None and spec.tables is None:
        return register.HouseholdTables.estimate(reader.table(spec.sample.file), **spec.sample.given("file"), **common)
    if spec.tables is not None and spec.sample is None:
        return register.HouseholdTables(
            **{name: reader.table(file) for name, file in spec.tables.given().items()}, **common
        )
    raise InputError("give either `sample`, to estimate the tables from, or `tables`.")
