"""Turn the parts of a project file into the model's objects."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError, no_effect
from popopt.formats import schema
from popopt.formats.inputs import Files
from popopt.model import divergences, losses
from popopt.model.sample import Sample
from popopt.model.target import BESIDE_VALUES, Target

LOSSES = {
    "absolute": losses.Absolute,
    "squared": losses.Squared,
    "huber": losses.Huber,
    "interval": losses.Interval,
    "relative": losses.Relative,
}
DIVERGENCES = {
    "entropy": divergences.Entropy, "chi_square": divergences.ChiSquare, "logit": divergences.Logit,
    "absolute_change": divergences.AbsoluteChange, "squared_shares": divergences.SquaredShares,
}  # fmt: skip


@dataclass(frozen=True)
class Reader:
    """Turns the parts of a project file into the model's objects."""

    folder: Path
    files: Files

    @classmethod
    def of(cls, path: Path, spec: schema.CommonSpec, files: Files) -> Reader:
        def value(found: re.Match[str]) -> str:
            if (result := os.environ.get(found[1], found[2])) is None:
                raise InputError(f"{path.name}: `data` needs the environment variable {found[1]}. Set it.")
            return result

        return cls(path.parent / re.sub(r"\$\{(\w+)(?::-([^}]*))?\}", value, spec.data), files)

    def table(self, spec: schema.FileSpec, counts: bool = False) -> pd.DataFrame:
        table = self.files.table(self.folder / spec.file, counts=counts, **spec.given("file", "rename", "number_rows"))
        if table.columns.nlevels > 1:
            # A column with one heading is a key. One with two is a variable and its category.
            table.columns = pd.Index([name[:2] if name[1] else name[0] for name in table], tupleize_cols=False)
        table = table.rename(columns={labels.column_name(table, old): new for old, new in spec.rename.items()})
        return table if spec.number_rows is None else table.assign(**{spec.number_rows: np.arange(1, len(table) + 1)})

    def sample(self, spec: schema.SampleSpec) -> Sample | None:
        tables = self.files.sample_tables
        named = {name: file for name in ("households", "persons") if (file := getattr(spec, name)) is not None}
        for name, file in named.items():
            with self.files.findings.collect():
                tables[name] = self.table(file)
        with self.files.findings.collect():
            if len(tables) == len(named):
                return Sample(**tables, **spec.given("households", "persons"))
        return None

    def targets(self, specs: list[schema.TargetSpec]) -> list[Target]:
        targets = []
        for number, spec in enumerate(specs, 1):
            with self.files.findings.collect(f"target {spec.name or number}"):
                parts = spec.given("value", "file", "column", "columns", "by")
                for name in BESIDE_VALUES:
                    if parts.pop(name, None) is not None:
                        parts[name] = self.values(getattr(spec, name), spec)
                if spec.loss is not None:
                    parts["loss"] = build(LOSSES, spec.loss)
                targets.append(Target(self.values(spec, spec), by=spec.by, **parts))
        return targets

    def values(self, spec: schema.ValuesSpec, target: schema.TargetSpec) -> Any:
        """A number, or a series by zone and categories."""
        if spec.value is not None:
            if spec.file is not None:
                raise InputError("give `value` or `file`, not both.")
            self._warn(target, [key for key in ("column", "columns") if getattr(spec, key)], "it has a `value`")
            return spec.value
        file = spec.file or target.file
        if file is None:
            raise InputError("it has no values. Give `value`, or `file`.")
        table = self.table(file, counts=spec is target)
        zone = [] if target.level is None else [labels.column_name(table, target.level)]
        wide = _wide_columns(table, spec, target, zone)
        if wide is not None and spec.column is not None:
            self._warn(target, ["column"], "it has `columns`")
        if wide is None:
            keys = zone + [labels.column_name(table, name) for name in target.by]
            rest = [name for name in table if name not in keys]
            if spec.column is None and target.column is None and len(rest) != 1:
                raise InputError(
                    f"say with `column` which column of {file.file} holds the values: {labels.some(rest)}."
                )
            name = spec.column or target.column or rest[0]
            values = pd.Series(labels.numbers(labels.column(table, name), f"{file.file}, column {name!r},"))
            index = [table[key] for key in keys]
        else:
            values = pd.Series(np.concatenate([labels.numbers(table[c], f"{file.file}, column {c!r},") for c in wide]))
            categories = pd.DataFrame(list(wide.values()), dtype=object).infer_objects()
            if categories.shape[1] != len(target.by) or categories.isna().any(axis=None):
                raise InputError(f"each of `columns` needs one category for each of `by` ({labels.some(target.by)}).")
            index = [pd.concat([table[key]] * len(wide)) for key in zone]
            index += [categories[axis].repeat(len(table)) for axis in categories]
        if index:
            values.index = pd.MultiIndex.from_arrays(index, names=[target.level, *target.by] if zone else target.by)
        values.attrs = {"source": table.attrs["source"]}
        return values

    def _warn(self, target: schema.TargetSpec, unused: list[str], reason: str) -> None:
        if unused:
            self.files.findings.warn(f"target {target.name or 'with no name'}: {no_effect(unused, reason)}")


def _wide_columns(
    table: pd.DataFrame, spec: schema.ValuesSpec, target: schema.TargetSpec, zone: list[Any]
) -> dict[Any, list[Any]] | None:
    """The categories that each column of a wide table stands for. None for a long table."""
    columns = spec.columns or (target.columns if spec.column is None else None)
    if columns is not None:
        columns = columns if isinstance(columns, dict) else dict(zip(columns, columns, strict=True))
        return {labels.column_name(table, c): cell if isinstance(cell, list) else [cell] for c, cell in columns.items()}
    if len(target.by) != 1 or spec.column is not None or labels.find_column(table, target.by[0]) is not None:
        return None
    headed = [name for name in table if isinstance(name, tuple)]
    if headed:
        variable = labels.column_name(pd.DataFrame(columns=list({name[0]: 0 for name in headed})), target.by[0])
        return {name: [name[1]] for name in headed if name[0] == variable}
    return {name: [name] for name in table if name not in zone}


def build(kinds: dict[str, Any], spec: schema.LossSpec | schema.DivergenceSpec) -> Any:
    if spec.kind not in kinds:
        return None
    for name in set(spec.given("kind")) - {field.name for field in fields(kinds[spec.kind])}:
        raise InputError(f"{spec.kind} takes no `{name}`. Remove it.")
    return kinds[spec.kind](**spec.given("kind"))
