"""The compiled problem: arrays only.

A *control* is one column of the incidence matrix. A *cell* is one control in one area of its level. A *type*
is a set of households that share one variable. A *block* is one seed area: its zones and its types.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.cells import Cells
from popopt.compile.ratio import Ratio
from popopt.errors import InputError
from popopt.model.sample import Sample

REGION = "region"


@dataclass(frozen=True, eq=False)
class Level:
    """A zone level. The first of a problem is the whole region, and has no name."""

    name: str | None
    areas: pd.Index
    area_of_zone: np.ndarray

    def parents(self, coarser: Level) -> np.ndarray:
        """The area of a coarser level that each area lies in."""
        parent = np.zeros(len(self.areas), int)
        parent[self.area_of_zone] = coarser.area_of_zone
        return parent

    def summed(self, values: np.ndarray, coarser: Level) -> np.ndarray:
        return np.bincount(self.parents(coarser), values, len(coarser.areas))

    def place(self, area: int) -> str:
        return "the region" if self.name is None else f"{self.name} {labels.text(self.areas[area])}"


@dataclass(frozen=True)
class Control:
    name: str
    target: int  # position in the problem's targets
    level: int
    of: str
    categories: tuple[Any, ...]
    scale: float  # the size of a typical entry: 1 for counts
    order: int  # position as declared
    table: int  # the same for a run of controls that no household or person meets twice
    is_sum: bool  # whether it adds up an amount, and does not count
    is_total: bool  # whether its targets are counts or sums to be met as they are: no limits, and no ratios


class Areas(NamedTuple):
    """The n areas of one level that lie in a block. The zones of each follow one another."""

    start: int  # the level's controls are those from `start` up to `end`
    end: int
    first_zone: np.ndarray  # (n,)
    parent: np.ndarray  # (n,) the area of the level above; 0 at the top
    first_child: np.ndarray  # (parents + 1,) where the areas of each parent begin
    cells: np.ndarray  # (end, n) the cell of each control of this level and of those above

    def summed(self, by_zone: np.ndarray) -> np.ndarray:
        """(..., n) from (..., Z)."""
        if len(self.first_zone) == by_zone.shape[-1]:
            return by_zone
        return np.add.reduceat(by_zone, self.first_zone, axis=-1)


@dataclass(frozen=True, eq=False)
class Block:
    """One seed area, with all that a worker needs. T types, Z zones, K controls, H households."""

    label: str
    zones: np.ndarray  # (Z,) rows of the zone table; zones that must stay empty are left out
    zone_labels: tuple[str, ...]
    size: np.ndarray  # (Z,) prior number of households
    shares: np.ndarray  # (T, G) base distributions over the types
    base_of_zone: np.ndarray  # (Z,) which base distribution a zone has
    incidence: np.ndarray  # (T, K), in the smallest exact number type; controls of the top level come first
    lower: np.ndarray  # (T,) bounds on the weight summed over zones
    upper: np.ndarray
    stiffness: np.ndarray | None  # (T,) what multiplies each type's term of the divergence
    cell_ids: np.ndarray  # the problem's cells that this block adds to, sorted
    cells: Cells  # those cells
    slots: np.ndarray  # (Z, K) position in `cells` of each control in each zone
    level_ends: tuple[int, ...]  # where the controls of each level that has any end
    shared_controls: int  # the first so many controls have areas that reach beyond the block
    members: np.ndarray  # (H,) rows of the sample, by type
    member_type: np.ndarray
    member_share: np.ndarray  # (H,) share of the type's weight
    member_lower: np.ndarray
    member_upper: np.ndarray
    pinned: np.ndarray | None = None  # (T, Z) the weights that are settled already, and NaN for the others
    ratios: tuple[Ratio, ...] = ()  # by type: those that vary. Their columns of `incidence` are zero.
    pool_share: float = 0.0  # of its prior, taken from its pool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.incidence), len(self.zones)

    @property
    def level_spans(self) -> list[tuple[int, int]]:
        """Where the controls of each level begin and end, from the top down."""
        return list(pairwise((0, *self.level_ends)))

    @cached_property
    def levels(self) -> tuple[Areas, ...]:
        """The areas of each level that has controls, from the top down."""
        levels = []
        above = np.zeros(1, int)
        for start, end in self.level_spans:
            first_zone = np.flatnonzero(np.diff(self.slots[:, start], prepend=-1))
            parent = np.searchsorted(above, first_zone, side="right") - 1
            first_child = np.append(np.searchsorted(first_zone, above), len(first_zone))
            cells = np.ascontiguousarray(self.slots[first_zone, :end].T, np.uint32)
            levels.append(Areas(start, end, first_zone, parent, first_child, cells))
            above = first_zone
        return tuple(levels)

    @cached_property
    def shared_cells(self) -> int:
        """The first so many cells belong to the shared controls."""
        return int(self.slots[:, : self.shared_controls].max(initial=-1)) + 1

    @cached_property
    def forbidding(self) -> np.ndarray:
        """The cells whose hard zero rules out every type that they count."""
        zero = self.cells.hard & (self.cells.high == 0) & (self.cells.extent == 0)
        return zero & (self.incidence.min(axis=0, initial=0) >= 0)[self.cells.control]

    @cached_property
    def _open(self) -> bool:
        return bool(self.shares.all()) and not self.forbidding.any()

    def prior(self, types: Any = slice(None), zones: Any = slice(None)) -> np.ndarray:
        """(T, Z) prior weights."""
        shares, size = self.shares[types], self.size[zones]
        return np.dot(shares, size[None]) if shares.shape[1] == 1 else shares[:, self.base_of_zone[zones]] * size

    @property
    def member_prior(self) -> np.ndarray:
        """(H,) prior weights, summed over zones."""
        by_base = np.bincount(self.base_of_zone, self.size, self.shares.shape[1])
        return (self.shares @ by_base)[self.member_type] * self.member_share

    def allowed(self, types: Any = slice(None), zones: Any = slice(None)) -> np.ndarray | None:
        """(T, Z) where a type may occur, or None for everywhere."""
        if self._open:
            return None
        forbidding = self.forbidding[self.slots[zones]].T.astype(np.float32)
        return ((self.incidence[types] > 0).astype(np.float32) @ forbidding == 0) & (self.prior(types, zones) > 0)

    def usable_prior(self) -> np.ndarray:
        allowed = self.allowed()
        return self.prior() if allowed is None else self.prior() * allowed

    def gather(self, by_zone: np.ndarray) -> np.ndarray:
        """Sum (Z, K) values into the block's cells."""
        return np.bincount(self.slots.ravel(), by_zone.ravel(), len(self.cells))

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """What (T, Z) weights add to the block's cells."""
        by_zone = weights.T @ self.incidence.astype(float)
        for control, entries in self.varying():
            by_zone[:, control] = np.einsum("tz,tz->z", weights, entries)
        return self.gather(by_zone)

    def varying(self, types: Any = slice(None), zones: Any = slice(None)) -> Iterator[tuple[int, np.ndarray]]:
        """Each control whose incidence differs by zone, with that (T, Z) incidence."""
        for ratio in self.ratios:
            rows = np.arange(self.shape[0])[types, None]
            yield ratio.control, ratio.entries(rows, self.cells.asked[self.slots[zones, ratio.control]])

    def gains(self, by_cell: np.ndarray, types: Any = slice(None)) -> np.ndarray:
        """(T, Z) what a type adds to each cell of a zone, times that cell's value, summed."""
        by_zone = by_cell[self.slots]
        result = self.incidence[types].astype(float) @ by_zone.T
        for control, entries in self.varying(types):
            result += entries * by_zone[:, control]
        return result

    def keys(self, controls: np.ndarray) -> np.ndarray:
        """(T, any) the same for types that add the same to a mask of controls, in every zone."""
        chosen = [ratio for ratio in self.ratios if controls[ratio.control]]
        of_ratios = [ratio.keys(self.cells.asked[self.slots[:, ratio.control]]) for ratio in chosen]
        return np.column_stack([self.incidence[:, controls], *of_ratios])

    def whole_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest whole number of copies of each member."""
        return np.ceil(self.member_lower * (1 - 1e-12)), np.floor(self.member_upper * (1 + 1e-12))

    def refined(self, kind: np.ndarray, incidence: np.ndarray) -> Block:
        """The same block with its types split by a code for each member. ``incidence`` is the members'."""
        key = self.member_type * (kind.max() + 1) + kind
        order = np.argsort(key, kind="stable")
        _, first, new = np.unique(key[order], return_index=True, return_inverse=True)
        part = np.add.reduceat(self.member_share[order], first)
        share, lower, upper = self.member_share[order] / part[new], self.member_lower[order], self.member_upper[order]
        return replace(
            self,
            shares=self.shares[self.member_type[order[first]]] * part[:, None],
            incidence=incidence[order[first]],
            lower=np.maximum.reduceat(lower / share, first),
            upper=np.minimum.reduceat(upper / share, first),
            stiffness=None if self.stiffness is None else self.stiffness[self.member_type[order[first]]],
            members=self.members[order],
            member_type=new,
            member_share=share,
            member_lower=lower,
            member_upper=upper,
            ratios=tuple(ratio.of_rows(self.member_type[order[first]]) for ratio in self.ratios),
        )

    def in_zones(self, kept: np.ndarray) -> Block:
        """The same types and cells in some of its zones, for `Matrices`."""
        return replace(self, **{name: getattr(self, name)[kept] for name in ("zones", "size", "base_of_zone", "slots")})

    def unmerged(self, incidence: np.ndarray) -> Block:
        """The same block with each member a type of its own, in the same order."""
        return self.refined(np.arange(len(self.members)), incidence)

    def by_member(self, weights: np.ndarray) -> np.ndarray:
        """(H, Z) weights from (T, Z)."""
        return weights[self.member_type] * self.member_share[:, None]

    def by_type(self, by_member: np.ndarray) -> np.ndarray:
        return np.bincount(self.member_type, by_member, len(self.incidence))


@dataclass(frozen=True, eq=False)
class Compiled:
    sample: Sample
    zones: pd.DataFrame  # labels of each smallest zone
    levels: tuple[Level, ...]
    controls: tuple[Control, ...]
    cells: Cells
    slots: np.ndarray  # (zones, K) the cell of each control in each zone
    incidence: np.ndarray  # (sample, K)
    prior: np.ndarray  # (sample,) prior weight, summed over zones; what `borrow` lends comes on top
    size: np.ndarray  # (zones,) prior number of households
    size_is_hard: bool  # whether hard targets fix every zone's households at `size`
    area_of_zone: np.ndarray
    area_of_record: np.ndarray  # -1 where the seed area has no zone
    blocks: tuple[Block, ...]
    warnings: tuple[str, ...]
    ratios: tuple[Ratio, ...] = ()  # by record

    @property
    def variables(self) -> int:
        return sum(block.shape[0] * block.shape[1] for block in self.blocks)

    @property
    def is_large(self) -> bool:
        """Whether its work outweighs the second that another process takes to start."""
        return len(self.blocks) >= 4 and len(self.cells) >= 20_000

    @property
    def counts_persons(self) -> np.ndarray:
        """(K,) the controls that count the persons of households."""
        return np.array([control.of == "persons" and not self.sample.persons_only for control in self.controls])

    @property
    def is_total(self) -> np.ndarray:
        """(K,) as `Control.is_total`."""
        return np.array([control.is_total for control in self.controls])

    @property
    def varying_ratios(self) -> list[Ratio]:
        return [ratio for ratio in self.ratios if ratio.varies]

    def add_ratios(self, by_zone: np.ndarray, zones: np.ndarray, records: np.ndarray, weights: np.ndarray) -> None:
        """Fill in the (zones, K) totals of the ratios that vary, from (records, zones) weights."""
        for ratio in self.varying_ratios:
            entries = ratio.entries(records[:, None], self.cells.asked[self.slots[zones, ratio.control]])
            by_zone[:, ratio.control] = np.einsum("hz,hz->z", weights, entries)

    @property
    def control_scales(self) -> np.ndarray:
        """(K,) the size of a typical entry of each control."""
        return np.array([control.scale for control in self.controls])

    @cached_property
    def cell_scales(self) -> np.ndarray:
        return self.control_scales[self.cells.control]

    @property
    def cell_sizes(self) -> np.ndarray:
        """What a cell's residual is relative to: its target, or one typical record if that is more."""
        return np.fmax(np.abs(self.cells.value) + self.cells.extent, self.cell_scales)

    def noise(self, tolerance: float) -> np.ndarray:
        """The residual that a solver may leave in each cell.

        It grows with the square root of the target, so that large totals are still met to less than one record,
        and at least in proportion to it, as the rounding errors of a sum do.
        """
        return tolerance * np.sqrt(self.cell_sizes * self.cell_scales) + 1e-11 * self.cell_sizes

    def level_named(self, name: str | None) -> Level:
        known = {level.name: level for level in self.levels[1:]}
        found = labels.find_column(known, name)
        if found is None:
            raise InputError(f"there is no level {name!r}. {labels.suggest(name, known)}")
        return known[found]

    @property
    def soft_positions(self) -> set[int]:
        """The positions, among the problem's targets, of those that have a soft cell."""
        soft = self.cells.specified & ~self.cells.hard
        return {self.controls[k].target for k in np.unique(self.cells.control[soft])}

    def area_of(self, block: Block) -> int:
        return int(self.area_of_zone[block.zones[0]])

    def is_lent(self, block: Block) -> np.ndarray:
        """(H,) the block's members that are of other seed areas."""
        return self.area_of_record[block.members] != self.area_of(block)

    def has_sample_and_zones_of(self, other: Compiled) -> bool:
        # Text has several types in pandas 2, and a saved fit need not give back the same.
        same_zones = self.zones.equals(other.zones) or self.zones.astype(object).equals(other.zones.astype(object))
        return same_zones and self.sample.ids.equals(other.sample.ids)

    def gather(self, by_block: list[np.ndarray]) -> np.ndarray:
        """Sum each block's values into the problem's cells."""
        result = np.zeros(len(self.cells))
        for block, values in zip(self.blocks, by_block, strict=True):
            result[block.cell_ids] += values
        return result

    @cached_property
    def supported(self) -> np.ndarray:
        """The cells that some usable household adds to."""
        reach = []
        for block in self.blocks:
            counted, allowed = block.incidence != 0, block.allowed()
            for ratio in block.ratios:
                counted[:, ratio.control] = (ratio.base != 0) | ((ratio.amounts[:, 0] != 0) & (ratio.quantile is None))
            by_zone = counted.any(axis=0) if allowed is None else allowed.T.astype(np.float32) @ counted
            reach.append(block.gather(np.broadcast_to(by_zone, block.slots.shape)))
        return self.gather(reach) > 0

    @property
    def inhabited(self) -> np.ndarray:
        """The cells whose area has households."""
        result = np.zeros(len(self.cells), bool)
        result[self.slots[self.size > 0]] = True
        return result

    def describe(self, cell: int) -> str:
        """A cell in the user's words."""
        control = self.controls[self.cells.control[cell]]
        level = self.levels[control.level]
        return control.name if level.name is None else f"{control.name} in {level.place(self.cells.area[cell])}"

    def as_stated(self, cell: int) -> str:
        """A cell with its target."""
        sign = {0: "=", 1: ">=", -1: "<="}[int(self.cells.side[cell])]
        return f"{self.describe(cell)} {sign} {labels.amount(self.cells[[cell]].stated[0])}"

    @cached_property
    def listed(self) -> np.ndarray:
        """The specified cells, by control as declared and then by zone."""
        ids = np.flatnonzero(self.cells.specified)
        order = np.array([control.order for control in self.controls], int)
        return ids[np.argsort(order[self.cells.control[ids]], kind="stable")]

    def frame(self, ids: np.ndarray | None = None, **columns: np.ndarray) -> pd.DataFrame:
        """Control, level, zone and target of the cells, and the given values of all cells beside them."""
        ids = self.listed if ids is None else ids
        control = self.cells.control[ids]
        level = np.array([control.level for control in self.controls], int)[control]
        used = sorted(set(level.tolist())) or [0]
        areas = [self.levels[index].areas for index in used]
        if len({index.dtype for index in areas}) > 1:
            areas = [index.map(labels.text).astype(labels.TEXT) for index in areas]
        starts = np.zeros(len(self.levels), int)
        starts[used] = np.cumsum([0, *map(len, areas[:-1])])
        head = {
            "control": pd.Index([control.name for control in self.controls], dtype=labels.TEXT)[control],
            "level": pd.Index([level.name or REGION for level in self.levels], dtype=labels.TEXT)[level],
            "zone": areas[0].append(areas[1:])[starts[level] + self.cells.area[ids]],
            "target": self.cells.stated[ids],
        }
        return pd.DataFrame(head | {name: values[ids] for name, values in columns.items()})
