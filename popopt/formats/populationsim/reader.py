"""From PopulationSim's settings to a problem."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.files.spellings import key_column
from popopt.formats.contents import Contents
from popopt.formats.inputs import Files, Places
from popopt.formats.populationsim import repop
from popopt.formats.populationsim.configuration import (
    Configuration,
    check_settings,
    read_configuration,
    report_idle_settings,
)
from popopt.formats.populationsim.controls import ControlData, read_controls, tolerant
from popopt.formats.populationsim.limits import bounds_of
from popopt.formats.populationsim.outputs import output_of
from popopt.formats.populationsim.tables import declared_tables, idle_table_keys, read_tables, sample_of
from popopt.model.geography import Geography, part_of
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import NO_ROUNDING, Settings

_OF_THE_BASE = ("households", "persons", "geo_cross_walk")


def read_populationsim(path: Path, places: Places, files: Files) -> Contents:
    configuration, findings = read_configuration(path, places, files), files.findings
    check_settings(configuration, findings)
    report_idle_settings(configuration, idle_table_keys(configuration), files)
    settings = configuration.settings
    base = repop.base_of(configuration, places, files) if repop.is_repop(configuration) else None
    if base is None:
        places.refuse("base", "base_output", reason="this is no repop run")
    tables, declared = _tables(configuration, base, files)

    sample = everywhere = geography = None
    targets = []
    if "geo_cross_walk" in tables:
        with findings.collect():
            everywhere = Geography(tables["geo_cross_walk"], settings["geographies"])
            geography = everywhere if base is None else _repopulated(everywhere, tables)
    if "households" in tables:
        with findings.collect():
            sample = sample_of(tables, settings, findings)
    with findings.collect():
        key, usual = (
            ("control_file_name", "controls.csv") if base is None else ("repop_control_file_name", "repop_controls.csv")
        )
        controls = read_controls(configuration.config_file(settings.get(key, usual)), files)
        targets = ControlData(settings, declared, tables, geography, findings).targets(controls)
    if sample is not None:
        sample, targets = tolerant(sample, targets, findings)
    output = output_of(configuration, sample, geography, findings)
    if findings.errors or sample is None or geography is None or everywhere is None:
        raise files.incomplete(sample, geography, targets, tables.get("geo_cross_walk"), settings["geographies"])

    bounded, bounds = bounds_of(settings, sample, geography, next(target for target in targets if target.hard))
    output = replace(output, helper_columns=tuple(name for name in bounded.records if name not in sample.records))
    if base is not None:
        folder, zones = places.base_output or base.root / "output", pd.Index(geography.zones.iloc[:, -1])
        output = replace(
            output, existing=repop.existing_households(configuration, folder, sample, everywhere, zones, files)
        )
    rounding = NO_ROUNDING if settings.get("NO_INTEGERIZATION_EVER") else None
    chosen = Settings(method="reconciled", rounding=rounding, output=output).replace(seed=settings.get("rng_base_seed"))
    return Contents(Problem(bounded, geography, targets, bounds=bounds), chosen)


def _tables(
    configuration: Configuration, base: Configuration | None, files: Files
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Those that could be read, and the names of all."""
    tables, declared = read_tables(configuration, files), list(declared_tables(configuration))
    if base is not None:
        inherited = [name for name in declared_tables(base) if name in _OF_THE_BASE and name not in declared]
        tables, declared = tables | read_tables(base, files, inherited), declared + inherited
    for name in ("households", "geo_cross_walk"):
        if name not in declared:
            files.findings.error(f"{configuration.name}: `input_table_list` has no table {name!r}. Add it.")
    files.sample_tables = {name: tables[name] for name in ("households", "persons") if name in tables}
    return tables, declared


def _repopulated(everywhere: Geography, tables: dict[str, pd.DataFrame]) -> Geography:
    """The zones that a repop run has totals for."""
    level = everywhere.levels[-1]
    name = labels.find_column(tables, f"{level}_control_data")
    if name is None:
        raise InputError(f"a repop run needs the table '{level}_control_data'. Add it to `input_table_list`.")
    return part_of(everywhere, key_column(tables[name], level).dropna().unique())
