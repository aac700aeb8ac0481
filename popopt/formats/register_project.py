"""The project file of kind ``register``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from popopt import labels, register
from popopt.errors import InputError, no_effect
from popopt.files.spellings import key_column, with_keys_as_typed
from popopt.formats import schema
from popopt.formats.contents import Future, RegisterContents
from popopt.formats.forecast_project import read_course, read_demand
from popopt.formats.inputs import Files, Places
from popopt.formats.native_parts import Reader
from popopt.formats.schema import CommonSpec, File, Names, Section
from popopt.synthesis.settings import NO_ROUNDING, Settings

_ADULT = "role.notna() & (role != 'child')"  # a register's ages may be classes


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
    method: Literal["matching", "sampling", "drawing"] = "matching"
    attributes: Names
    couple: str
    shared: Names = []  # noqa: RUF012
    min_count: float | None = None
    income: str | None = None
    income_edges: list[float] = []  # noqa: RUF012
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
    demand: list[schema.DemandSpec] = []  # noqa: RUF012
    evolution: schema.EvolutionSpec | None = None


def read_register(path: Path, content: dict[str, Any], places: Places, files: Files) -> RegisterContents:
    spec = schema.validate(RegisterSpec, content, path.name)
    reader, findings = Reader.of(path, spec, places, files), files.findings
    targets, totals, tables = [], None, None
    with findings.collect():
        start = _cells(reader, spec.start)
    with findings.collect():
        crosswalk = reader.table(spec.zones.file)
        zones = pd.DataFrame({name: key_column(crosswalk, name) for name in (spec.zones.area, spec.zones.zone)})
    for file in spec.targets:
        with findings.collect():
            targets.append(_cells(reader, file))
    with findings.collect():
        if spec.zone_totals is not None:
            table = _cells(reader, spec.zone_totals.file)
            totals = table.set_index(labels.column_name(table, spec.zones.zone)).iloc[:, -1]
    with findings.collect("households"):
        if spec.households is not None:
            tables = _tables(reader, spec.households)
    future = _future(reader, spec)
    findings.raise_errors()
    income = spec.income_scenario
    if income is not None and not any(labels.find_column(target, income.column) for target in targets):
        raise InputError(f"{path.name}: no target has the income column {income.column!r}. Correct its name.")
    return RegisterContents(
        start=start,
        zones=zones,
        targets=targets,
        income_scenario=None if income is None else income.given(),
        zone_totals=totals,
        variant="harmonised" if spec.zone_totals is None else spec.zone_totals.variant,
        tables=tables,
        formation="matching" if spec.households is None else spec.households.method,
        settings=Settings(seed=spec.seed, rounding=None if spec.enumeration == "whole" else NO_ROUNDING),
        record=spec.model_dump(),
        future=future,
        description=spec.description,
    )


def _future(reader: Reader, spec: RegisterSpec) -> Future:
    findings, course = reader.files.findings, None
    demand = read_demand(spec.demand, findings)
    with findings.collect():
        if spec.households is None and (spec.evolution is not None or any(own.of != "persons" for own in demand)):
            raise InputError("an evolution, and the demand of households, need the section `households`. Add it.")
    for own in spec.demand:
        if "weights" in own.given():
            findings.warn(f"demand {own.name}: " + no_effect(["weights"], "it sums over the persons as they are made"))
    if spec.evolution is not None:
        course = read_course(reader, spec.evolution, [])
        if "adult" not in spec.evolution.given():
            course = replace(course, adult=_ADULT)
    return Future(demand=demand, evolution=course)


def _cells(reader: Reader, file: schema.FileSpec) -> pd.DataFrame:
    """A long table: all columns but the last are labels."""
    table = reader.table(file, counts=True)
    return with_keys_as_typed(table, *table.columns[:-1])


def _tables(reader: Reader, spec: HouseholdsSpec) -> register.HouseholdTables:
    common = spec.given("method", "sample", "tables")
    if spec.sample is not None and spec.tables is None:
        return register.HouseholdTables.estimate(reader.table(spec.sample.file), **spec.sample.given("file"), **common)
    if spec.tables is not None and spec.sample is None:
        return register.HouseholdTables(
            **{name: reader.table(file) for name, file in spec.tables.given().items()}, **common
        )
    raise InputError("give either `sample`, to estimate the tables from, or `tables`.")
