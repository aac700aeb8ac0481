"""The default rounder: a balanced draw, then repair.

1. Each zone draws its households by systematic sampling, with the types in order of the important controls.
2. Level by level from the zones up, swaps bring the totals to those of the fit. Above the zones a household is
   swapped only for one that no finer control can tell from it, so nothing that was settled is undone.
3. Zones that still miss a goal search on with all controls at once, and with HiGHS where the sample is small.
4. Totals that span seed areas are reconciled, one area after another.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popopt.compile.blocks import distinct_rows
from popopt.model.losses import require_positive
from popopt.registry import rounder
from popopt.rounding import goals, milp, search
from popopt.rounding.area import BlockArea
from popopt.rounding.listing import draw, zone_totals
from popopt.rounding.stock import enforce_bounds

_OFFERS = 100_000  # swaps offered to a zone in one search, at most
_LAST_OFFERS = 600_000  # to all zones of an area together, in the last search
_PATIENCE = 40  # offers turned down before the least bad is taken
_FEW_TYPES, _PROGRAMMES, _NODES = 200, 30, 30  # with so few types, HiGHS is the last resort in so many zones
_MOST_EXCHANGED = 3  # copies of one type that HiGHS may add to a zone, or take from it
_NEXT_STREAM = np.uint64(0x632BE59BD9B4E019)  # any large odd number: each search gets new random numbers


def _missed(goal: search.Goal) -> np.ndarray:
    return ((goal.totals < goal.low) | (goal.totals > goal.high)) & (goal.cost > 0)


class _Range(NamedTuple):
    """The lowest and the highest total that each cell of a block should end with."""

    low: np.ndarray
    high: np.ndarray


class _Repair:
    """Changes a list of households in place."""

    def __init__(self, area: BlockArea, kinds: np.ndarray, effort: float) -> None:
        block, sizes = area.block, area.households
        member_floor, member_cap = block.whole_bounds()
        self.area, self.block, self.effort = area, block, effort
        self.scale = area.scale[block.cells.control]
        self.stock = search.Stock(
            kinds=kinds,
            zone_of=np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
            starts=np.append(0, np.cumsum(sizes)),
            used=np.bincount(kinds, minlength=block.shape[0]).astype(float),
            floor=block.by_type(member_floor),
            cap=block.by_type(member_cap),
            expected=area.weights.sum(axis=1),
            weights=np.ascontiguousarray(area.weights.T, np.float32),
        )
        self.seeds = np.array([area.stream(zone, "swaps") for zone in range(len(sizes))], np.uint64)

    def totals(self) -> np.ndarray:
        return self.block.gather(zone_totals(self.stock.kinds, self.stock.starts, self.area.incidence))

    def by_level(self, wanted: _Range, controls: int) -> None:
        """Repair the levels of the first so many controls, from the zones up."""
        block, goal = self.block, self._goal(wanted)
        index = np.arange(block.slots.shape[1])
        for start, end in reversed(block.level_spans):
            if end > controls:
                continue
            first_zones = np.flatnonzero(np.diff(block.slots[:, start], prepend=-1))
            areas = np.column_stack([first_zones, np.append(first_zones[1:], len(block.zones))])
            own = (index >= start) & (index < end)
            finer = index >= end
            homes = own & ~self.area.counts_persons & (self.area.scale == 1)
            # With the households' categories settled and held, a far larger share of the swaps is of use.
            if homes.any() and (own & ~homes).any():
                self._search(goal, repaired=homes, held=finer, spans=areas, offers=_OFFERS // 5)
                self._search(goal, repaired=own & ~homes, held=finer | homes, spans=areas, offers=_OFFERS // 5)
            self._search(goal, repaired=own, held=finer, spans=areas, offers=_OFFERS)

    def all_at_once(self, reachable: _Range, wanted: _Range) -> None:
        """Bring the zones that miss what is reachable nearer to what is wanted, in all controls together."""
        every = np.ones(self.block.slots.shape[1], bool)
        zones = self._unsettled(reachable)
        if len(zones):
            offers = min(_LAST_OFFERS // len(zones), _OFFERS)
            spans = np.column_stack([zones, zones + 1])
            self._search(self._goal(wanted), repaired=every, held=~every, spans=spans, offers=offers)
        if self.block.shape[0] <= _FEW_TYPES:
            for zone in self._unsettled(reachable)[: int(_PROGRAMMES * self.effort)]:
                self._exchange(zone, self._goal(wanted))

    def _goal(self, wanted: _Range) -> search.Goal:
        return search.Goal(wanted.low, wanted.high, goals.costs(self.block.cells, self.scale), self.totals())

    def _unsettled(self, reachable: _Range) -> np.ndarray:
        """The zones under a cell that misses its goal."""
        return np.flatnonzero(_missed(self._goal(reachable))[self.block.slots].any(axis=1))

    def _exchange(self, zone: int, goal: search.Goal) -> None:
        stock, cells = self.stock, self.block.slots[zone]
        present = stock.kinds[stock.starts[zone] : stock.starts[zone + 1]]
        counts = np.bincount(present, minlength=len(stock.used))
        add = np.minimum(stock.cap - stock.used, _MOST_EXCHANGED) * (stock.weights[zone] > 0)
        remove = np.minimum(np.minimum(stock.used - stock.floor, counts), _MOST_EXCHANGED)
        low, high = (goal.low - goal.totals)[cells], (goal.high - goal.totals)[cells]
        change = milp.exchange(self.area.incidence, add, remove, low, high, goal.cost[cells], _NODES)
        present[:] = np.repeat(np.arange(len(counts)), counts + change)
        stock.used[:] += change

    def _search(
        self, goal: search.Goal, *, repaired: np.ndarray, held: np.ndarray, spans: np.ndarray, offers: int
    ) -> None:
        """Repair some controls, by swaps between types that the held controls cannot tell apart."""
        block = self.block
        if not _missed(goal)[block.slots[:, repaired]].any():
            return
        _, group = distinct_rows(block.incidence[:, held])
        ends = np.append(0, np.cumsum(np.bincount(group)))
        self.seeds += _NEXT_STREAM
        task = search.Task(
            incidence=np.ascontiguousarray(block.incidence[:, repaired], np.float32),
            cells=np.ascontiguousarray(block.slots[:, repaired]),
            spans=spans,
            order=np.argsort(group, kind="stable"),
            group=np.column_stack([ends[group], ends[group + 1]]),
            seeds=self.seeds,
            offers=int(offers * self.effort),
            patience=_PATIENCE,
        )
        search.repair(self.stock, goal, task)
        goal.totals[:] = self.totals()


@rounder(merged=True)
def balanced(area: BlockArea, *, effort: float = 1.0) -> np.ndarray:
    """A balanced draw, repaired by swaps until the fit's totals hold. The default."""
    require_positive("the effort of balanced", effort, or_zero=True)
    block, sizes = area.block, area.households
    if (area.weights == np.round(area.weights)).all():
        return area.weights.astype(int)  # the answer of an integer method
    seeds = np.array([area.stream(zone) for zone in range(len(sizes))], np.uint64)
    kinds = draw(np.ascontiguousarray(area.weights.T), sizes, seeds)
    enforce_bounds(area, kinds)
    repair = _Repair(area, kinds, effort)
    fitted = block.gather(area.totals)
    reachable = _Range(*goals.reachable(block.cells, fitted, repair.scale, area.least_miss))
    wanted = _Range(*goals.declared(block.cells, repair.scale)) if area.least_miss else reachable
    # This area owes only about its share of a total that spans several. `_reconcile` settles the rest.
    margin = np.where(block.cells.specified, repair.scale + np.sqrt(np.abs(fitted * repair.scale)) / 20, 1e9)
    shared = slice(block.shared_cells)
    for low, high in (reachable, wanted):
        low[shared] = (fitted - margin)[shared]
        high[shared] = (fitted + margin)[shared]
    repair.by_level(reachable, block.slots.shape[1])
    repair.all_at_once(reachable, wanted)
    return kinds


def _reconcile(
    area: BlockArea, kinds: np.ndarray, low: np.ndarray, high: np.ndarray, *, effort: float = 1.0
) -> np.ndarray:
    """Bring what the area adds to its shared cells into ``[low, high]``, leaving its other totals alone if it can."""
    repair = _Repair(area, kinds, effort)
    repair.by_level(_Range(low, high), area.block.shared_controls)
    # The zones may have used up their slack in a way that only they can undo.
    totals = repair.totals()
    shared = np.arange(len(low)) < area.block.shared_cells
    no_worse = _Range(np.where(shared, low, np.minimum(low, totals)), np.where(shared, high, np.maximum(high, totals)))
    repair.all_at_once(no_worse, no_worse)
    return kinds


balanced = replace(balanced, reconcile=_reconcile)
