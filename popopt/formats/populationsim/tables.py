"""The tables of `input_table_list`, and the sample that they hold."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import Findings, InputError
from popopt.files.spellings import renamed
from popopt.files.yaml_file import valued
from popopt.formats.inputs import Files
from popopt.formats.populationsim.configuration import Configuration
from popopt.model.sample import Sample

_LISTS = ("missing", "zero", "text", "numbers")
_READING = ("encoding", "delimiter", "decimal", "sheet", "member", "skip_rows", "comments", "plain", *_LISTS)
_KEYS = ("tablename", "filename", "index_col", "rename_columns", "column_map", "drop_columns", "keep_columns", "dtypes")


def idle_table_keys(configuration: Configuration) -> list[str]:
    specs = configuration.settings[configuration.table_list]
    return list({f"input_table_list.{key}": None for spec in specs for key in spec if key not in (*_KEYS, *_READING)})


def declared_tables(configuration: Configuration) -> dict[str, dict[str, Any]]:
    return {spec["tablename"]: spec for spec in configuration.settings[configuration.table_list]}


def read_tables(configuration: Configuration, files: Files, only: Any = None) -> dict[str, pd.DataFrame]:
    tables = {}
    for name, spec in declared_tables(configuration).items():
        if only is None or name in only:
            with files.findings.collect():
                tables[name] = _table(name, spec, configuration, files)
    return tables


def _table(name: str, spec: dict[str, Any], configuration: Configuration, files: Files) -> pd.DataFrame:
    for key in ("rename_columns", "column_map", "dtypes", "drop_columns", "keep_columns"):
        kind = list if key in ("drop_columns", "keep_columns") else dict
        if not isinstance(spec.get(key) or kind(), kind):
            raise InputError(
                f"{configuration.name}: `{key}` of {name} must be a {'list' if kind is list else 'mapping'}."
            )
    options = {key: spec[key] if key in (*_LISTS, "sheet") else valued(spec[key]) for key in _READING if key in spec}
    path = configuration.data_file(spec.get("filename") or f"{name}.csv")
    options |= {"counts": "control" in name, "as_pandas": True, "keys": tuple(configuration.settings["geographies"])}
    table = files.table(path, **options)
    # A type that is given for a column the file lacks, or for one that is text anyway, changes nothing.
    as_text = [own for own, kind in (spec.get("dtypes") or {}).items() if kind in ("str", "string", "object")]
    if as_text := [own for own in as_text if own in table and table[own].dtype.kind in "iuf"]:
        table = files.table(path, **options | {"text": [*as_text, *options.get("text", ())]})
    dropped = [labels.find_column(table, column) for column in spec.get("drop_columns") or ()]
    table = table.drop(columns=[column for column in dropped if column is not None])
    for key in ("column_map", "rename_columns"):
        table = renamed(table, {labels.find_column(table, old): new for old, new in (spec.get(key) or {}).items()})
        if not table.columns.is_unique:
            twice = labels.some(table.columns[table.columns.duplicated()])
            raise InputError(f"{path.name}: renaming gives two columns called {twice}. Drop one.")
    if spec.get("keep_columns"):
        kept = [own for own in (spec.get("index_col"), *spec["keep_columns"]) if own]
        table = table[list(dict.fromkeys(labels.column_name(table, own) for own in kept))]
    return table


def sample_of(tables: dict[str, pd.DataFrame], settings: dict[str, Any], findings: Findings) -> Sample:
    """PopulationSim leaves out the households that have no weight or no seed area."""
    households, persons = tables["households"], tables.get("persons")
    key, weight, area = (settings[own] for own in ("household_id_col", "household_weight_col", "seed_geography"))
    if all(labels.find_column(households, own) is not None for own in (key, weight, area)):
        source, ids = households.attrs["source"], labels.column(households, key)
        weights = labels.numbers(labels.column(households, weight), f"{source}, column {weight!r},")
        faults = {
            f"an empty or negative {weight}": ~(weights >= 0),
            f"an empty {area}": labels.column(households, area).isna().to_numpy(),
        }
        is_left_out = np.logical_or.reduce(list(faults.values()))
        if is_left_out.any() and not is_left_out.all():
            for fault, has_it in faults.items():
                if has_it.any():
                    count = labels.counted(int(has_it.sum()), "household")
                    findings.warn(f"{source}: left out {count} with {fault} (ids {labels.some(ids[has_it])}).")
            households = households[~is_left_out]
            if persons is not None:
                persons = persons[labels.match(labels.column(persons, key), ids[is_left_out].dropna().unique()) < 0]
    return Sample(households, persons, id=key, weight=weight, seed_area=area)
