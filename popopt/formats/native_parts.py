"""Turn the parts of a project file into the model's objects."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError, no_effect
from popopt.files.spellings import key_column, renamed
from popopt.files.total_rows import is_called_total, is_sum_of
from popopt.formats import schema
from popopt.formats.inputs import Files, Places
from popopt.model import divergences, losses
from popopt.model.expression import Expression, Scope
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
    places: Places
    files: Files

    @classmethod
    def of(cls, path: Path, spec: schema.CommonSpec, places: Places, files: Files) -> Reader:
        def value(found: re.Match[str]) -> str:
            if (result := os.environ.get(found[1], found[2])) is None:
                raise InputError(f"{path.name}: `data` needs the environment variable {found[1]}. Set it.")
            return result

        folder = "." if places.data else re.sub(r"\$\{(\w+)(?::-([^}]*))?\}", value, spec.data)
        return cls(Places().data_file(path.parent, folder), places, files)

    def table(self, spec: schema.FileSpec, counts: bool = False, keys: Sequence[str | None] = ()) -> pd.DataFrame:
        reading = spec.given("file", "rename", "where", "cut_prefix", "number_rows")
        old_names = {new: old for old, new in spec.rename.items()}
        reading["keys"] = tuple(old_names.get(key, key) for key in keys if key is not None)
        table = self.files.table(self.places.data_file(self.folder, spec.file), counts=counts, **reading)
        if table.columns.nlevels > 1:
            # A column with one heading is a key. One with two is a variable and its category.
            table = renamed(table, {name: name[:2] if name[1] else name[0] for name in table})
        table = renamed(table, {labels.column_name(table, old): new for old, new in spec.rename.items()})
        if not table.columns.is_unique:
            twice = labels.some(table.columns[table.columns.duplicated()])
            raise InputError(f"{spec.file}: `rename` gives two columns called {twice}. Rename the other too.")
        if spec.where is not None:
            table = _filtered(table, spec.where)
        for name, prefix in spec.cut_prefix.items():
            table = _without_prefix(table, name, prefix)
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
                parts = spec.given("value", "file", "column", "columns", "by", "margin_of_error")
                for name in BESIDE_VALUES:
                    if parts.pop(name, None) is not None:
                        parts[name] = self.values(getattr(spec, name), spec)
                if spec.margin_of_error is not None:
                    parts["standard_error"] = self._standard_error(spec.margin_of_error, spec)
                if spec.loss is not None:
                    parts["loss"] = build(LOSSES, spec.loss)
                targets.append(Target(self.values(spec, spec), by=spec.by, **parts))
        return targets

    def _standard_error(self, margin: schema.MarginSpec, target: schema.TargetSpec) -> Any:
        if target.standard_error is not None:
            raise InputError("give `margin_of_error` or `standard_error`, not both.")
        return self.values(margin, target) / NormalDist().inv_cdf((1 + margin.confidence) / 2)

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
        is_published = spec is target or spec is target.margin_of_error or file == target.file
        table = self.table(file, is_published, [target.level, *target.by])
        zone = [] if target.level is None else [labels.column_name(table, target.level)]
        wide = _wide_columns(table, spec, target, zone)
        if wide is not None and spec.column is not None:
            self._warn(target, ["column"], "it has `columns`")
        if wide is not None and not (spec.columns or target.columns or file.plain):
            wide = self._without_total_column(table, wide, file.file)
        if wide is None:
            keys = zone + [labels.column_name(table, name) for name in target.by]
            rest = [name for name in table if name not in keys]
            if spec.column is None and target.column is None and len(rest) != 1:
                raise InputError(
                    f"say with `column` which column of {file.file} holds the values: {labels.some(rest)}."
                )
            name = spec.column or target.column or rest[0]
            values = pd.Series(labels.numbers(labels.column(table, name), f"{file.file}, column {name!r},"))
            index = [key_column(table, key) for key in keys]
        else:
            values = pd.Series(np.concatenate([labels.numbers(table[c], f"{file.file}, column {c!r},") for c in wide]))
            categories = pd.DataFrame(list(wide.values()), dtype=object).infer_objects()
            if categories.shape[1] != len(target.by) or categories.isna().any(axis=None):
                raise InputError(f"each of `columns` needs one category for each of `by` ({labels.some(target.by)}).")
            index = [pd.concat([key_column(table, key)] * len(wide)) for key in zone]
            index += [categories[axis].repeat(len(table)) for axis in categories]
        if index:
            values.index = pd.MultiIndex.from_arrays(index, names=[target.level, *target.by] if zone else target.by)
        may_have_totals = bool(index) and not file.plain
        if may_have_totals and spec is target:
            values = self._without_total_rows(values, file.file)
        elif may_have_totals:
            # Margins and importances do not add up, so they follow the values.
            is_total = values.index.to_frame().map(is_called_total).any(axis=1).to_numpy()
            if is_total.any() and isinstance(own := self.values(target, target), pd.Series):
                values = values[~is_total | values.index.isin(own.index)]
        values.attrs = {"source": table.attrs["source"]}
        return values

    def _without_total_column(
        self, table: pd.DataFrame, wide: dict[Any, list[Any]], source: str
    ) -> dict[Any, list[Any]]:
        for name, (category,) in wide.items():
            others = [own for own in wide if own != name]
            is_numeric = all(table[own].dtype.kind in "iuf" for own in wide)
            if is_called_total(category) and is_numeric and is_sum_of(table[name], table[others].astype(float)):
                self.files.findings.warn(
                    f"{source}: the column {category!r} is the sum of the others, and was set aside."
                )
                return {own: wide[own] for own in others}
        return wide

    def _without_total_rows(self, values: pd.Series, source: str) -> pd.Series:
        """A long table may have them for each zone, and for each category."""
        for axis, name in enumerate(values.index.names):
            keys = values.index.get_level_values(axis)
            for total in filter(is_called_total, keys.unique()):
                is_total = np.asarray(keys == total)
                if (~is_total).sum() >= 2 * is_total.sum() and is_sum_of(values[is_total], values[~is_total]):
                    self.files.findings.warn(
                        f"{source}: the rows with the {name} {total!r} are sums, and were set aside."
                    )
                    values = values[~is_total]
                    break
        return values

    def _warn(self, target: schema.TargetSpec, unused: list[str], reason: str) -> None:
        if unused:
            self.files.findings.warn(f"target {target.name or 'with no name'}: {no_effect(unused, reason)}")


def _filtered(table: pd.DataFrame, condition: str) -> pd.DataFrame:
    try:
        is_kept = Expression(condition).mask(Scope.of(table))
    except InputError as error:
        raise InputError(f"{table.attrs['source']}, `where`: {error}") from None
    if not is_kept.any():
        raise InputError(f"{table.attrs['source']}: no row meets `where: {condition}`. Correct it.")
    return table[is_kept].reset_index(drop=True)


def _without_prefix(table: pd.DataFrame, name: str, prefix: str) -> pd.DataFrame:
    ids = key_column(table, name).map(labels.text, na_action="ignore").astype(labels.TEXT)
    if len(others := ids[~ids.str.startswith(prefix, na=True)]):
        raise InputError(
            f"{table.attrs['source']}: {name} {labels.some(others)} does not start with {prefix!r}. "
            "Correct `cut_prefix`, or choose the rows with `where`."
        )
    return table.assign(**{labels.column_name(table, name): ids.str.removeprefix(prefix)})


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
