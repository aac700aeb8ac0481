"""PopulationSim's controls, as targets."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import Findings, InputError
from popopt.files.spellings import key_column
from popopt.formats.inputs import Files
from popopt.model.evaluation import MisspeltLabel
from popopt.model.expression import Expression
from popopt.model.geography import Geography
from popopt.model.losses import require_positive
from popopt.model.sample import Sample, scope_of, with_absent_labels
from popopt.model.syntax import with_sums_of_conditions_as_or
from popopt.model.target import Target, expressions_of

_COLUMNS = ("target", "geography", "seed_table", "importance", "control_field", "expression")


def read_controls(path: Path, files: Files) -> pd.DataFrame:
    table = files.table(path, comments=True, as_pandas=True)
    controls = pd.DataFrame({name: key_column(table, name) for name in _COLUMNS})
    for name in controls.columns[controls.isna().any()]:
        rows = labels.some(np.flatnonzero(controls[name].isna()) + 1)
        raise InputError(f"{path.name}: column {name!r} is empty in data rows {rows}. Fill it in.")
    importance = labels.numbers(labels.column(table, "importance"), f"{path.name}: importance")
    return controls.astype(str).assign(importance=importance)


@dataclass(frozen=True)
class ControlData:
    """Turns the rows of the control file into targets."""

    settings: dict[str, Any]
    declared: list[str]  # the names of the tables, also of those that could not be read
    tables: dict[str, pd.DataFrame]
    geography: Geography | None
    findings: Findings

    def targets(self, controls: pd.DataFrame) -> list[Target]:
        total, targets = self.settings["total_hh_control"], []
        if total not in set(controls["target"]):
            self.findings.error(
                f"total_hh_control {total!r} is no control. {labels.suggest(total, controls['target'])}"
            )
        for row in controls.itertuples():
            with self.findings.collect(f"control {row.target!r}"):
                if (target := self._target(row, row.target == total)) is not None:
                    targets.append(target)
        return self._with_zeros_in_empty_zones(targets)

    def _target(self, row: Any, is_total: bool) -> Target | None:
        levels = self.settings["geographies"]
        text = with_sums_of_conditions_as_or(Expression(row.expression).text)
        expression, level = Expression(text), labels.find_column(levels, row.geography)
        if level is None:
            raise InputError(f"there is no geography {row.geography!r}. {labels.suggest(row.geography, levels)}")
        of = labels.fold(row.seed_table)
        if of not in ("households", "persons"):
            raise InputError(f"seed_table is {row.seed_table!r}. {labels.suggest(of, ('households', 'persons'))}")
        name = labels.find_column(self.declared, f"{level}_control_data")
        if name is None:
            raise InputError(f"`input_table_list` has no table '{level}_control_data'. Add it.")
        require_positive("the importance", row.importance, or_zero=True)
        if name not in self.tables:
            return None
        values = self._values(self.tables[name], row.control_field, level, is_total)
        counted: dict[str, Any] = {"where" if expression.is_condition else "sum": text}
        return Target(values, level, of=of, by=(), name=row.target, hard=is_total, importance=row.importance, **counted)

    def _values(self, table: pd.DataFrame, field: str, level: str, is_total: bool) -> pd.Series:
        source, is_smallest = table.attrs["source"], level == self.settings["geographies"][-1]
        table = self._in_crosswalk(table, level)
        zones = pd.Index(key_column(table, level))
        values = pd.Series(labels.numbers(labels.column(table, field), f"{source}, column {field!r},"), zones)
        if is_total and values.isna().any():
            blank = labels.some(zones[values.isna()])
            self.findings.warn(f"{source}: column {field!r} is empty for {level} {blank}, which get no households.")
            values = values.fillna(0)
        if not zones.is_unique and not is_smallest:
            self.findings.warn(f"{source} has several rows for a {level}. They are added up.")
            values = values.sort_values().groupby(level=0).sum(min_count=1)
        if self.geography is not None and is_smallest:
            known = pd.Index(self.geography.zones[level])
            found = labels.match(values.index, known)
            if (found >= 0).all() and len(absent := np.setdiff1d(np.arange(len(known)), found)):
                self.findings.warn(
                    f"{source} has no row for {level} {labels.some(known[absent])}. Their totals are taken as 0."
                )
                values = pd.Series(np.append(values, np.zeros(len(absent))), known[np.append(found, absent)])
        values.attrs = {"source": source}
        return values.rename_axis(level)

    def _in_crosswalk(self, table: pd.DataFrame, level: str) -> pd.DataFrame:
        """PopulationSim passes over the other rows: external zones, or a run that is cut to part of its region."""
        zones = key_column(table, level)
        is_inside = zones.notna().to_numpy()
        if self.geography is not None:
            is_inside = labels.match(zones, self.geography.zones[level].unique()) >= 0
        if is_inside.all() or not is_inside.any():
            return table  # where no zone joins, the ids are at fault, and that is an error later
        beyond = labels.some("(empty)" if pd.isna(zone) else zone for zone in zones[~is_inside].unique())
        self.findings.warn(
            f"{table.attrs['source']}: left out {labels.counted(int((~is_inside).sum()), 'row')} whose {level} is not "
            f"in the crosswalk: {beyond}."
        )
        return table[is_inside]

    def _with_zeros_in_empty_zones(self, targets: list[Target]) -> list[Target]:
        """Any other empty cell is left unspecified, with a warning of its own."""
        total = next((target for target in targets if target.hard), None)
        result = []
        for target in targets:
            if total is not None and target.level == total.level and target.values.index.equals(total.values.index):
                is_blank = target.values.isna().to_numpy() & (total.values.to_numpy() == 0)
                if is_blank.any():
                    source = target.values.attrs["source"]
                    self.findings.warn(f"{source}: empty cells of zones with no households are taken as 0.")
                    target = target.replace(values=target.values.mask(is_blank, 0))
            result.append(target)
        return result


def tolerant(sample: Sample, targets: list[Target], findings: Findings) -> tuple[Sample, list[Target]]:
    """As in pandas, a label that the sample lacks counts nobody, and an empty value adds nothing to a sum."""
    named = {text for target in targets for expression in expressions_of(target) for text in expression.strings}
    result = []
    for target in targets:
        expression = expressions_of(target)[0]
        with suppress(InputError):  # any other fault is reported with all the rest, when the problem is checked
            while (expression.strings or target.sum) and (doubt := _doubt(expression, sample, target.of, named)):
                findings.warn(f"control {target.name!r}: {doubt.doubt} As written, it counts nobody.")
                sample = with_absent_labels(sample, doubt.label)
            if target.sum and (blank := np.isnan(expression.values(scope_of(sample, target.of, named))).sum()):
                findings.warn(f"control {target.name!r} is empty for {blank:,} {target.of}, who add 0 to it.")
                target = target.replace(sum=expression.filled_with_zero())
        result.append(target)
    return sample, result


def _doubt(expression: Expression, sample: Sample, of: str, named: set[str]) -> MisspeltLabel | None:
    try:
        expression.values(scope_of(sample, of, named))
    except MisspeltLabel as doubt:
        return doubt
    return None
