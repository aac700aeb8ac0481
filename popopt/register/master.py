"""The master table of persons, fitted to harmonised targets and then to zone totals (Rich, 2018, appendix 2)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import REGION
from popopt.errors import Findings, InputError
from popopt.model.geography import Geography
from popopt.register.alignment import align
from popopt.register.frames import PERSONS, dimensions, long_table, lookup, ranks, summed
from popopt.synthesis.table_fit import fit_table
from popopt.table.ranking import harmonise_tables


@dataclass(frozen=True, eq=False)
class Master:
    """``table`` has the area, the zone, the other dimensions and the ``persons`` of each cell that has any.

    ``targets`` are the harmonised ones, ``changes`` lists what harmonising changed, and ``aligned`` the positive
    target cells that the starting table lacked.
    """

    table: pd.DataFrame
    targets: tuple[pd.DataFrame, ...]
    zones: pd.DataFrame
    status: str
    changes: pd.DataFrame
    aligned: pd.DataFrame

    @property
    def residuals(self) -> pd.DataFrame:
        """Control, level, zone, target, fitted and residual of each specified target cell."""
        frame = compared(self, fitted=self.table)
        return frame.assign(residual=frame["fitted"] - frame["target"])

    def with_zone_totals(self, totals: pd.Series, variant: Literal["harmonised", "imposed"] = "harmonised") -> Master:
        """The second stage. ``totals`` is by zone; a zone that is absent, NaN or -1 is unspecified.

        ``"harmonised"`` scales the totals to their area's population, and fits them with all other targets
        (equations 25 to 30). ``"imposed"`` scales each zone to its total, whatever that does to the other targets
        (equation 31). A zone that had nobody takes the mix of its area.
        """
        if variant not in ("harmonised", "imposed"):
            raise InputError(f"there is no variant {variant!r}. {labels.suggest(variant, ('harmonised', 'imposed'))}")
        area, zone = self.zones.columns
        wanted = zone_totals_of(totals, self.zones)
        now = lookup(self.zones, summed(self.table, [zone]), 0)
        table = pd.concat([self.table, *self._new_zones(self.zones[(now == 0) & (wanted > 0)])], ignore_index=True)
        target = self.zones.assign(**{PERSONS: wanted})
        if variant == "imposed":
            factor = lookup(table, target) / lookup(table, summed(table, [zone]))
            table = table.assign(**{PERSONS: table[PERSONS] * np.nan_to_num(factor, nan=1)})
            return replace(self, table=_occupied(table), targets=(*self.targets, target))
        filled = self.zones.assign(**{PERSONS: np.where(np.isnan(wanted), now, wanted)})
        asked, there = (lookup(filled, summed(own, [area]), 0) for own in (filled, self.table))
        scaled = filled.assign(
            **{PERSONS: np.where(asked > 0, filled[PERSONS] * there / np.maximum(asked, 1e-300), now)}
        )
        fit = fit_table(table, [*self.targets, scaled], importance=ranks(len(self.targets) + 1))
        changes = pd.concat([self.changes, _changes(target, scaled, self.zones)], ignore_index=True)
        return replace(
            self, table=_occupied(fit.table), targets=(*self.targets, scaled), status=fit.status, changes=changes
        )

    def _new_zones(self, empty: pd.DataFrame) -> list[pd.DataFrame]:
        area, zone = self.zones.columns
        mixes = []
        for own_area, own_zone in empty.itertuples(index=False):
            inside = self.table[self.table[area] == own_area]
            mix = summed(inside if len(inside) else self.table, dimensions(self.table)[2:])
            mixes.append(
                mix.assign(**{area: own_area, zone: own_zone, PERSONS: mix[PERSONS] / mix[PERSONS].sum()}).astype(
                    self.table.dtypes
                )
            )
        return mixes


def compared(master: Master, **tables: pd.DataFrame) -> pd.DataFrame:
    """Each specified target cell, with what each of the named tables has in it."""
    parts = []
    for target in master.targets:
        counts = {name: lookup(target, summed(table, dimensions(target)), 0) for name, table in tables.items()}
        parts.append(describe(target, master.zones).assign(**counts))
    return pd.concat(parts, ignore_index=True).dropna(subset="target")


def zone_totals_of(totals: pd.Series, zones: pd.DataFrame) -> np.ndarray:
    """Each zone's total, or NaN where it is unspecified."""
    zone = zones.columns[1]
    position, given = labels.match(totals.index, zones[zone]), labels.numbers(totals, "the zone totals")
    bad = (position < 0) | ((given < 0) & (given != -1)) | np.isinf(given) | pd.Index(position).duplicated()
    if bad.any():
        raise InputError(
            f"the zone totals of {labels.some(totals.index[bad])} are negative, repeated, or of no known {zone}."
        )
    wanted = np.full(len(zones), np.nan)
    wanted[position] = np.where(given == -1, np.nan, given)
    return wanted


def describe(target: pd.DataFrame, zones: pd.DataFrame) -> pd.DataFrame:
    """A target's cells as the first columns of fit.csv."""
    level = next((name for name in zones.columns[::-1] if name in target), None)
    names = [name for name in dimensions(target) if name not in zones]
    control = (
        [f"{' x '.join(names)}[{', '.join(map(labels.text, row))}]" for row in target[names].to_numpy(object)]
        if names
        else PERSONS
    )
    zone = "all" if level is None else target[level].map(labels.text)
    return pd.DataFrame(
        {"control": control, "level": level or REGION, "zone": zone, "target": target[PERSONS]}, target.index
    )


def _changes(before: pd.DataFrame, after: pd.DataFrame, zones: pd.DataFrame) -> pd.DataFrame:
    change = after[PERSONS] - before[PERSONS]
    return describe(before, zones).assign(new_target=after[PERSONS], change=change)[
        change.abs() > 1e-9 * before[PERSONS] + 1e-9
    ]


def _occupied(table: pd.DataFrame) -> pd.DataFrame:
    return table[table[PERSONS] > 0].reset_index(drop=True)


def fit_master(
    start: pd.Series | pd.DataFrame, targets: Sequence[pd.Series | pd.DataFrame], zones: pd.DataFrame
) -> Master:
    """Harmonise the targets by rank, align the starting table with them, and fit it by cross-entropy (equation 9).

    ``start`` is a dense series with a MultiIndex, or a sparse long frame with the persons last. It has a column for
    the zone. ``zones`` has two columns: the area (such as the municipality), and then the zone. The targets, the
    most reliable first, are tables of the same kind over an area or a zone and some other dimensions. In an area
    that a target lists, the cells that it does not list are zero; NaN leaves one unspecified.
    """
    table, given, zones = checked(start, targets, zones)
    agreed = harmonise_tables([target.set_index(dimensions(target))[PERSONS] for target in given])
    final = tuple(target.assign(**{PERSONS: values.to_numpy()}) for target, values in zip(given, agreed, strict=True))
    changes = pd.concat([_changes(*pair, zones) for pair in zip(given, final, strict=True)], ignore_index=True)
    table, lacking = align(table, final, zones)
    fit = fit_table(table, final, importance=ranks(len(final)))
    aligned = pd.concat([describe(cells, zones) for cells in lacking], ignore_index=True)
    return Master(_occupied(fit.table), final, zones, fit.status, changes, aligned)


def checked(
    start: pd.Series | pd.DataFrame, targets: Sequence[pd.Series | pd.DataFrame], zones: pd.DataFrame
) -> tuple[pd.DataFrame, list[pd.DataFrame], pd.DataFrame]:
    """The tables in one order and one spelling, each zone with its area."""
    if zones.shape[1] != 2 or not targets:
        raise InputError(
            "the master table needs one or more targets, and zones with two columns: the area, then the zone."
        )
    zones, findings = Geography(zones).zones, Findings()
    area, zone = zones.columns

    def located(table: pd.DataFrame, what: str) -> pd.DataFrame:
        level = next((name for name in (zone, area) if labels.find_column(table, name) is not None), None)
        if level is None:
            return table
        own, known = labels.column(table, level), zones.drop_duplicates(level)
        position = labels.match(own, known[level])
        if (position < 0).any():
            raise InputError(
                f"{what}: {level} {labels.some(own[position < 0].unique())} is not among the zones. Add it there."
            )
        rest = table.drop(columns=[name for name in table if labels.find_column(zones, name) is not None])
        return pd.concat([known.loc[:, :level].take(position).reset_index(drop=True), rest], axis=1)

    name = labels.source(start, "the starting table")
    table = long_table(start, name)
    labels.column_name(table, zone, name)
    table = _occupied(located(table, name))
    table, listed = summed(table, dimensions(table)), []
    for number, target in enumerate(targets, 1):
        with findings.collect():
            what = labels.source(target, f"target {number}")
            listed.append(_completed(located(long_table(target, what, allow_empty=True), what), table, zones, what))
    findings.raise_errors()
    return table, listed, zones


def _completed(target: pd.DataFrame, table: pd.DataFrame, zones: pd.DataFrame, what: str) -> pd.DataFrame:
    target = target.rename(
        columns={name: labels.column_name(table, name, f"{what}: the starting table") for name in target}
    )
    keys = dimensions(target)
    for name in (name for name in keys if name not in zones):
        known = pd.Index(table[name].unique())
        position = labels.match(target[name], known)
        for label in target[name][position < 0].unique():
            if close := labels.misspelling_of(label, known.delete(np.unique(position[position >= 0]))):
                raise InputError(f"{what}: the starting table has no {name} {label!r}. Did you mean {close!r}?")
        target[name] = pd.Series(
            np.where(position < 0, target[name].to_numpy(object), known.to_numpy(object)[position])
        ).infer_objects()
    if target.duplicated(keys).any():
        raise InputError(
            f"{what}: data rows {labels.some(np.flatnonzero(target.duplicated(keys)) + 1)} repeat a cell. Add them up."
        )
    places = [name for name in keys if name in zones]
    present = summed(table, keys)
    present = present.merge(target[places].drop_duplicates()) if places else present
    return summed(pd.concat([target, present.assign(**{PERSONS: 0.0})], ignore_index=True), keys)
