"""The tables of PopulationSim's `output_tables`: summaries, weights, controls and the incidence.

It has weights for each level, as it goes down them, and a first and a final weight in each seed area. popopt has one
fit, so each *balanced* weight is that fit summed to the level, and each *integer* weight is the population's count.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Compiled, Level
from popopt.output.outcome import Outcome

EXPANDED = "expanded_household_ids"
_WHOLE, _BALANCED, _PRELIMINARY = "integer_weight", "balanced_weight", "preliminary_balanced_weight"

Frames = Iterator[pd.DataFrame]


def seed_level(compiled: Compiled) -> Any:
    """The level of the seed areas, or else the largest."""
    return labels.find_column(compiled.zones, compiled.sample.seed_area) or next(iter(compiled.zones), None)


def id_column(compiled: Compiled) -> str:
    return compiled.sample.id or "hh_id"


def table_names(zones: pd.DataFrame, seed: str, is_whole: bool) -> list[str]:
    """Of all tables that can be written."""
    return [*([EXPANDED] if is_whole else []), *_recipes(zones, seed, is_whole)]


def frames_of(outcome: Outcome) -> dict[str, Callable[[], Frames]]:
    """What makes each table, in one or more parts."""
    tables, compiled = _Tables(outcome), outcome.compiled
    recipes = _recipes(compiled.zones, seed_level(compiled), outcome.rounded is not None)
    return {name: partial(make, tables, *arguments) for name, (make, *arguments) in recipes.items()}


def _recipes(zones: pd.DataFrame, seed: str, is_whole: bool) -> dict[str, tuple[Any, ...]]:
    levels = list(zones)
    from_the_top, below = levels[: levels.index(seed) + 1], levels[levels.index(seed) + 1 :]
    recipes: dict[str, tuple[Any, ...]] = {
        "crosswalk": (_Tables.crosswalk,),
        "incidence_table": (_Tables.incidence,),
        f"{seed}_weights": (_Tables.seed_weights,),
        "summary_hh_weights": (_Tables.household_summary,),
    }
    recipes |= {f"{level}_controls": (_Tables.controls, level) for level in levels}
    for area in zones[levels[0]].unique():
        recipes[f"summary_{levels[0]}_{labels.text(area)}"] = (_Tables.top_summary, area)
    for level in below:
        recipes[f"{level}_weights"] = (_Tables.zone_weights, level, False)
        if is_whole:
            recipes[f"{level}_weights_sparse"] = (_Tables.zone_weights, level, True)
        recipes[f"summary_{level}"] = (_Tables.summary, level)
        recipes[f"summary_{level}_aggregate"] = (_Tables.aggregate,)
        recipes |= {f"summary_{level}_{larger}": (_Tables.summary, larger) for larger in from_the_top}
    return recipes


class _Tables:
    def __init__(self, outcome: Outcome) -> None:
        self.compiled = compiled = outcome.compiled
        self.outcomes = {_BALANCED: replace(outcome, rounded=None)}
        if outcome.rounded is not None:
            self.outcomes[_WHOLE] = outcome
        self.levels, self.seed, self.key = list(compiled.zones), seed_level(compiled), id_column(compiled)
        self.below = self.levels[self.levels.index(self.seed) + 1 :]
        self.in_order = np.argsort([control.order for control in compiled.controls], kind="stable")
        self.names = [compiled.controls[k].name for k in self.in_order]

    @cached_property
    def totals(self) -> dict[str, np.ndarray]:
        """For each kind of weight, the (zones, controls) totals."""
        result = {kind: np.zeros(self.compiled.slots.shape) for kind in self.outcomes}
        for kind, outcome in self.outcomes.items():
            for block, weights in outcome.by_member():
                result[kind][block.zones] = weights.T @ self.compiled.incidence[block.members].astype(float)
        return {kind: totals[:, self.in_order] for kind, totals in result.items()}

    def _summed(self, by_zone: np.ndarray, level: Level) -> pd.DataFrame:
        table = pd.DataFrame(by_zone, columns=self.names).groupby(level.area_of_zone).sum()
        return table.set_axis(level.areas.rename(level.name))

    def _controls(self, name: str) -> pd.DataFrame:
        """Those of this level and below, summed to it. Seed areas also get their shares of the larger areas'."""
        compiled, level = self.compiled, self.compiled.level_named(name)
        slots, fitted = compiled.slots[:, self.in_order], self.totals[_BALANCED]
        # Each cell's target is spread over its zones as the fit spreads it, and evenly where that is empty.
        mass = np.abs(fitted) + 1e-12
        share = mass / np.bincount(slots.ravel(), mass.ravel(), len(compiled.cells))[slots]
        table = self._summed(np.nan_to_num(compiled.cells.stated)[slots] * share, level).round(6)
        table = table.mask(
            self._summed(np.isnan(compiled.cells.stated)[slots] & (compiled.size > 0)[:, None], level) > 0
        )
        is_larger = np.array([compiled.controls[k].level <= self.levels.index(name) for k in self.in_order])
        table.loc[:, is_larger] = table.loc[:, is_larger].round()
        is_inhabited = np.bincount(level.area_of_zone, compiled.size) > 0
        return _whole_where_whole(table.loc[is_inhabited, ~is_larger | (name == self.seed)].sort_index())

    def controls(self, name: str) -> Frames:
        yield self._controls(name).reset_index()

    def summary(self, name: str) -> Frames:
        controls = self._controls(name)
        by_zone = self.totals[_WHOLE if _WHOLE in self.totals else _BALANCED]
        results = self._summed(by_zone, self.compiled.level_named(name)).loc[controls.index, controls.columns]
        parts = {"control": controls, "result": results.round(6), "diff": (results - controls).round(6) + 0.0}
        table = pd.concat([_whole_where_whole(own).add_suffix(f"_{kind}") for kind, own in parts.items()], axis=1)
        head = pd.DataFrame({"geography": name, "id": controls.index})
        yield pd.concat([head, table.reset_index(drop=True)], axis=1)

    def top_summary(self, area: Any) -> Frames:
        top = self.levels[0]
        wanted = self._controls(top).reindex([area]).loc[area]
        inside = (self.compiled.zones[top] == area).to_numpy()
        totals = {kind: own[inside].sum(axis=0).round(6) for kind, own in self.totals.items()}
        columns = {"control_name": self.names, "control_value": wanted.reindex(self.names).to_numpy()}
        columns[f"{top}_{_PRELIMINARY}"] = totals[_BALANCED]
        columns |= {f"{level}_{kind}": own for level in (top, *self.below) for kind, own in totals.items()}
        yield _whole_where_whole(pd.DataFrame(columns))

    @cached_property
    def _by_record(self) -> pd.DataFrame:
        """Each household of each seed area, with its weights there."""
        compiled, parts = self.compiled, []
        weights = {kind: outcome.member_weights for kind, outcome in self.outcomes.items()}
        for number, block in enumerate(compiled.blocks):
            own = {kind: by_block[number] for kind, by_block in weights.items()}
            parts.append(pd.DataFrame({"record": block.members, "zone": block.zones[0], **own}))
        table = pd.concat(parts).sort_values("record", kind="stable", ignore_index=True)
        areas = compiled.zones.take(table["zone"]).reset_index(drop=True)
        ids, prior = compiled.sample.ids.take(table["record"]), compiled.sample.prior[table["record"]]
        described = {self.key: ids, "sample_weight": prior, _PRELIMINARY: table[_BALANCED]}
        return pd.concat([areas, table.drop(columns="zone"), pd.DataFrame(described)], axis=1)

    def crosswalk(self) -> Frames:
        yield self.compiled.zones[self.compiled.size > 0]

    def incidence(self) -> Frames:
        rows = self._by_record
        counts = pd.DataFrame(self.compiled.incidence[rows["record"]][:, self.in_order], columns=self.names)
        last = list(dict.fromkeys([self.seed, self.levels[0], "sample_weight"]))
        yield pd.concat([rows[[self.key]], _whole_where_whole(counts), rows[last]], axis=1)

    def seed_weights(self) -> Frames:
        yield self._by_record[[self.key, self.seed, _PRELIMINARY, "sample_weight", self.key, *self.outcomes]]

    def household_summary(self) -> Frames:
        rows = self._by_record
        weights = {f"{level}_{kind}": rows[kind] for level in (self.seed, *self.below) for kind in self.outcomes}
        yield pd.DataFrame({self.key: rows[self.key], **weights})

    def aggregate(self) -> Frames:
        rows = self._by_record
        again = {f"{self.seed}_{kind}": rows[kind] for kind in (_PRELIMINARY, *self.outcomes)}
        yield rows[[self.key, self.seed, *self.outcomes, "sample_weight"]].assign(**again)

    def zone_weights(self, name: str, only_drawn: bool) -> Frames:
        compiled, level = self.compiled, self.compiled.level_named(name)
        *larger, parent = self.levels[: self.levels.index(name)]
        for parts in zip(*(outcome.by_member() for outcome in self.outcomes.values()), strict=True):
            block = parts[0][0]
            starts = np.flatnonzero(np.diff(level.area_of_zone[block.zones], prepend=-1))
            order = np.argsort(block.members)
            weights = {
                kind: np.add.reduceat(matrix[order], starts, axis=1).T.ravel()
                for kind, (_, matrix) in zip(self.outcomes, parts, strict=True)
            }
            rows = np.flatnonzero(weights[_WHOLE]) if only_drawn else np.arange(len(starts) * len(order))
            table = compiled.zones.take(block.zones[starts][rows // len(order)]).reset_index(drop=True)
            table[self.key] = compiled.sample.ids.take(block.members[order][rows % len(order)])
            table = table.assign(**{kind: own[rows] for kind, own in weights.items()})
            yield table[[self.key, name, *weights, parent, *larger]]


def _whole_where_whole(table: pd.DataFrame) -> pd.DataFrame:
    return table.apply(lambda own: labels.whole_if_whole(own.to_numpy()) if own.dtype.kind == "f" else own)
