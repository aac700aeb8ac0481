"""Write a project in the native form, with its tables beside it."""

from __future__ import annotations

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from popopt import labels
from popopt.errors import InputError
from popopt.files.output_folder import OutputFolder
from popopt.files.writers import write_frame
from popopt.formats import schema
from popopt.formats.contents import PROJECT_FILE, Contents
from popopt.formats.native_parts import DIVERGENCES, LOSSES
from popopt.model.declaration import DEFAULT_DIVERGENCE
from popopt.model.sample import Sample
from popopt.model.target import BESIDE_VALUES, Target, dimensions_of, keys_of, long_form
from popopt.output.options import Output
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import Settings


def write_project(contents: Contents, path: Path) -> None:
    if contents.settings.output.existing is not None:
        raise InputError("a repop run cannot be converted. Convert its base, and add a `repopulate` section.")
    if contents.future.sections:
        raise InputError("this project is native already, and converting it would lose its forecast. Copy it instead.")
    tables = _Tables()
    spec = {"version": schema.VERSION, "description": contents.description or None, "data": "data"}
    spec |= _problem(contents.problem, tables) | _settings(contents.settings, contents.problem.sample)
    if (outlines := contents.settings.output.outlines) is not None:
        spec["geography"]["outlines"] = dict(outlines.as_given)  # type: ignore[index]
    with OutputFolder(path) as folder:
        text = yaml.safe_dump(_plain(spec), sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
        folder.file(PROJECT_FILE).write_text(text, encoding="utf-8")
        for name, table in tables.items():
            write_frame(folder.file(f"data/{name}"), table)


def _problem(problem: Problem, tables: _Tables) -> dict[str, Any]:
    sample = problem.sample
    parts = {"households": None if sample.persons_only else sample.records, "persons": sample.persons}
    files = {name: tables.add(name, table) for name, table in parts.items() if table is not None}
    columns = {key: getattr(sample, key) for key in ("id", "weight", "seed_area", "group_quarters", "person_link")}
    columns |= {"person_number": sample.person_number, "absent_labels": sample.absent_labels}
    spec: dict[str, Any] = {"sample": files | columns}
    base_column = None if problem.base is None else problem.base.columns.name
    if (geography := problem.geography) is not None:
        zones = geography.zones
        for extra in (geography.seed_level or sample.seed_area, base_column):
            if extra is not None and labels.find_column(zones, extra) is None:
                zones[extra] = geography.attribute(extra)
        crosswalk = tables.add("zones", zones)
        spec["geography"] = {"crosswalk": crosswalk, "levels": geography.levels, "seed_level": geography.seed_level}
    spec["targets"] = [_target(target, tables) for target in problem.targets]
    spec["bounds"] = asdict(problem.bounds)
    if problem.divergence is not DEFAULT_DIVERGENCE:
        spec["divergence"] = _kind(DIVERGENCES, problem.divergence) or "none"
    if problem.base is not None:
        spec["base"] = {
            "file": tables.add("base", problem.base.rename_axis(sample.id).reset_index()),
            "by": base_column,
        }
    return spec | {
        "categories": problem.categories,
        "integer": problem.integer or None,
        "borrow": problem.borrow or None,
        "pool": problem.pool,
        "divergence_weights": problem.divergence_weights,
        "scale_prior": None if problem.scale_prior else False,
    }


def _settings(settings: Settings, sample: Sample) -> dict[str, Any]:
    output = replace(settings.output, household_columns=settings.output.columns("households", sample), outlines=None)
    differing = [key for key in schema.OutputSpec.model_fields if getattr(output, key) != getattr(Output(), key)]
    return {
        "prepare": [{"name": name, "options": dict(options)} for name, options in settings.steps],
        "method": settings.method and {"name": settings.method, "options": dict(settings.options)},
        "solver": {
            "name" if key == "solver" else key.removeprefix("solver_"): value
            for key, value in settings.solver_arguments.items()
        },
        "rounding": settings.rounding and {"name": settings.rounding, "options": dict(settings.rounding_options)},
        "seed": settings.seed or None,
        "output": {key: asdict(output)[key] for key in differing},
    }


class _Tables(dict[str, pd.DataFrame]):
    def add(self, name: str, table: pd.DataFrame) -> str:
        stem = re.sub(r"\W+", "_", name, flags=re.ASCII).lower()[:60]
        file, number = f"{stem}.csv", 1
        while file in self:
            number += 1
            file = f"{stem}_{number}.csv"
        self[file] = table
        return file

    def entry(self, name: str, target: Target, values: Any) -> dict[str, Any]:
        """Where these values are to be found. Plain counts of one level share a file."""
        if not isinstance(values, pd.Series | pd.DataFrame):
            return {"value": values}
        keys = keys_of(target)
        column = labels.free_name("value" if dimensions_of(target) else name, keys)
        table = long_form(target, values).iloc[:, -len(keys) - 1 :].set_axis([*keys, column], axis=1)
        for file, other in self.items():
            if (
                not dimensions_of(target)
                and "_totals" in file
                and other.iloc[:, :1].equals(table.iloc[:, :1])
                and labels.find_column(other, column) is None
            ):
                self[file] = other.assign(**{column: table[column]})
                return {"file": file, "column": column}
        return {"file": self.add(name if dimensions_of(target) else f"{target.level}_totals", table), "column": column}


def _target(target: Target, tables: _Tables) -> dict[str, Any]:
    spec = {key: getattr(target, key) for key in ("name", "level", "of", "by", "where", "sum", "bins", "merge", "hard")}
    spec |= tables.entry(target.name, target, target.values) | {"loss": _kind(LOSSES, target.loss)}
    spec |= {key: getattr(target, key) or None for key in ("mean", "median", "quantile", "share", "percent", "per")}
    spec["relation"] = None if target.relation == "equal" else target.relation
    for key in BESIDE_VALUES:
        values = tables.entry(f"{target.name} {key}", target, getattr(target, key))
        spec[key] = values.get("value", values)
    return spec


def _kind(kinds: dict[str, Any], value: Any) -> dict[str, Any] | None:
    return next(({"kind": name, **asdict(value)} for name, kind in kinds.items() if type(value) is kind), None)


def _plain(value: Any) -> Any:
    """Built-in types alone, without the keys that say nothing. A list of no columns does say something."""
    if isinstance(value, dict):
        items = ((key, _plain(item)) for key, item in value.items())
        return {
            key: item
            for key, item in items
            if item not in (None, {}, []) or (item == [] and str(key).endswith(("_columns", "tables")))
        }
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
