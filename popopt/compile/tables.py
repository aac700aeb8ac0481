"""Tables: runs of controls of one level that no household or person meets twice."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from popopt.compile.arrays import Compiled, Level


@dataclass(frozen=True, eq=False)
class Table:
    compiled: Compiled
    controls: list[int]

    @property
    def name(self) -> str:
        """That of its target, or of its first and last."""
        first, last = (self.compiled.controls[k] for k in (self.controls[0], self.controls[-1]))
        names = [own.name.rpartition("[")[0] if own.categories else own.name for own in (first, last)]
        return " to ".join(dict.fromkeys(names))

    @property
    def depth(self) -> int:
        """The position of its level: 0 is the region."""
        return self.compiled.controls[self.controls[0]].level

    @property
    def level(self) -> Level:
        return self.compiled.levels[self.depth]

    @property
    def targets(self) -> set[int]:
        """Their positions in the problem."""
        return {self.compiled.controls[k].target for k in self.controls}

    @property
    def is_sum(self) -> bool:
        return self.compiled.controls[self.controls[0]].is_sum

    @property
    def counts_records(self) -> bool:
        """Whether it counts the sample's own records: not the persons in them, nor an amount."""
        return not (self.is_sum or self.compiled.counts_persons[self.controls[0]])

    @cached_property
    def ids(self) -> np.ndarray:
        """(areas, controls) its cells."""
        first_zones = np.unique(self.level.area_of_zone, return_index=True)[1]
        return self.compiled.slots[first_zones[:, None], self.controls]

    @cached_property
    def counts(self) -> np.ndarray:
        """What each usable record adds to its sum."""
        return self.compiled.incidence[:, self.controls].sum(axis=1)[self.compiled.prior > 0]

    @property
    def importance(self) -> float:
        return float(self.compiled.cells.importance[self.ids].mean())

    def counts_alike(self, other: Table) -> bool:
        """Whether the two have the same sum in any population."""
        return bool(self.counts.any()) and np.array_equal(self.counts, other.counts)

    def sums(self, values: np.ndarray, depth: int | None = None) -> np.ndarray:
        """Its sum in each area of its own or a coarser level, from values of all cells. NaN where one is blank."""
        own = values[self.ids].sum(axis=1)
        return own if depth is None else self.level.summed(own, self.compiled.levels[depth])


def tables_of(compiled: Compiled) -> list[Table]:
    """In the order declared. Limits and ratios are in no table."""
    declared = sorted(np.flatnonzero(compiled.is_total).tolist(), key=lambda k: compiled.controls[k].order)
    return [Table(compiled, list(run)) for _, run in groupby(declared, lambda k: compiled.controls[k].table)]


def share_error(compiled: Compiled, totals: np.ndarray) -> float:
    """The per cent of households or persons in another category than their area's published shares give.

    That is ``100 * sum |y - b Y / B| / (2 sum y)`` over the cells of all tables of counts, for the totals y and the
    targets b, whose sums in the cell's table and area are Y and B. Areas with one cell, or with B = 0, are left out.
    """
    misplaced = counted = 0.0
    for table in tables_of(compiled):
        if table.is_sum:
            continue
        specified = compiled.cells.specified[table.ids]
        target, result = np.nan_to_num(compiled.cells.value[table.ids]), totals[table.ids] * specified
        has_shares = (specified.sum(axis=1) > 1) & (target.sum(axis=1) > 0)
        target, result = target[has_shares], result[has_shares]
        scaled = target * (result.sum(axis=1) / target.sum(axis=1))[:, None]
        misplaced += np.abs(result - scaled).sum() / 2
        counted += result.sum()
    return float(100 * misplaced / counted) if counted else 0.0
