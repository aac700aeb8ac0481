"""Write a project in the native form, with its tables beside it."""

from __future__ import annotations

import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from popopt import labels
from popopt.errors import InputError
from popopt.io import native, schema
from popopt.io.load import PROJECT_FILE
from popopt.io.output_folder import OutputFolder
from popopt.io.project import Output, Project
from popopt.io.writers import write_frame
from popopt.model.divergences import Entropy
from popopt.model.target import Target


def write_project(project: Project, path: Path) -> None:
    if project._plan is not None:
        raise InputError("this project is native already, and converting it would lose its forecast. Copy it instead.")
    problem, sample, tables = project.problem, project.problem.sample, _Tables()
    named = {key: getattr(sample, key) for key in ("id", "weight", "seed_area", "group_quarters", "person_link")}
    parts = {"households": None if sample.persons_only else sample.records, "persons": sample.persons}
    spec: dict[str, Any] = {
        "version": schema.VERSION,
        "data": "data",
        "sample": {name: tables.add(name, table) for name, table in parts.items() if table is not None} | named,
    }
    if (geography := problem.geography) is not None:
        zones = geography.zones
        for extra in (
            geography.seed_level or sample.seed_area,
            None if problem.base is None else problem.base.columns.name,
        ):
            if extra is not None and labels.find_column(zones, extra) is None:
                zones[extra] = geography.attribute(extra)
        spec["geography"] = {
            "crosswalk": tables.add("zones", zones),
            "levels": geography.levels,
            "seed_level": geography.seed_level,
        }
    spec |= {"targets": [_target(target, tables) for target in problem.targets], "bounds": asdict(problem.bounds)}
    if problem.divergence != Entropy():
        spec["divergence"] = _kind(native.DIVERGENCES, problem.divergence) or "none"
    if problem.base is not None:
        spec["base"] = {
            "file": tables.add("base", problem.base.rename_axis(sample.id).reset_index()),
            "by": problem.base.columns.name,
        }
    spec |= {
        "categories": problem.categories, "integer": problem.integer or None, "borrow": problem.borrow or None,
        "divergence_weights": problem.divergence_weights, "scale_prior": None if problem.scale_prior else False,
        "prepare": [{"name": name, "options": dict(options)} for name, options in project.prepare],
        "method": project.method and {"name": project.method, "options": dict(project.options)},
        "solver": {"name" if key == "solver" else key: value for key, value in project.solver.items()},
        "rounding": project.rounding and {"name": project.rounding, "options": dict(project.rounding_options)},
        "seed": project.seed or None,
        "output": {key: value for key, value in asdict(project.output).items() if value != getattr(Output(), key)},
    }  # fmt: skip
    with OutputFolder(path) as folder:
        text = yaml.safe_dump(_plain(spec), sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
        folder.file(PROJECT_FILE).write_text(text, encoding="utf-8")
        for name, table in tables.items():
            write_frame(folder.file(f"data/{name}"), table)


class _Tables(dict[str, pd.DataFrame]):
    def add(self, name: str, table: pd.DataFrame) -> str:
        stem = re.sub(r"\W+", "_", name, flags=re.ASCII).lower()[:60]
        file = next(file for n in range(len(self) + 1) if (file := f"{stem}{f'_{n + 1}' * bool(n)}.csv") not in self)
        self[file] = table
        return file

    def entry(self, name: str, target: Target, values: Any) -> dict[str, Any]:
        """Where these values are to be found. Plain counts of one level share a file."""
        if not isinstance(values, pd.Series | pd.DataFrame):
            return {"value": values}
        keys = [*[target.level] * (target.level is not None), *target._dimensions]
        column = labels.free_name("value" if target._dimensions else name, keys)
        table = target._long(values).iloc[:, -len(keys) - 1 :].set_axis([*keys, column], axis=1)
        for file, other in self.items():
            if (
                not target._dimensions
                and "_totals" in file
                and other.iloc[:, :1].equals(table.iloc[:, :1])
                and labels.find_column(other, column) is None
            ):
                self[file] = other.assign(**{column: table[column]})
                return {"file": file, "column": column}
        return {"file": self.add(name if target._dimensions else f"{target.level}_totals", table), "column": column}


def _target(target: Target, tables: _Tables) -> dict[str, Any]:
    spec = {key: getattr(target, key) for key in ("name", "level", "of", "by", "where", "sum", "bins", "merge", "hard")}
    spec |= tables.entry(target.name, target, target.values) | {"loss": _kind(native.LOSSES, target.loss)}
    for key in ("importance", "standard_error"):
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
            if item not in (None, {}, []) or (item == [] and str(key).endswith("_columns"))
        }
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
