"""The default rounder: a balanced draw, then repair.

1. Each zone draws its households by systematic sampling, with the types in order of the important controls.
2. Level by level from the zones up, swaps bring the totals to those of the fit. Above the zones a household is
   swapped only for one that no finer control can tell from it, so nothing that was settled is undone.
3. Zones that still miss a goal search on with all controls at once, and with HiGHS where the sample is small.
4. Totals that span seed areas are reconciled, one area after another.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from popopt.compile.blocks import distinct_rows
from popopt.registry import rounder
from popopt.rounding import goals, milp, search
from popopt.rounding.area import Area
from popopt.rounding.stock import enforce_bounds

_OFFERS = 100_000  # swaps offered to a zone in one search, at most
_LAST_OFFERS = 600_000  # to all zones of an area together, in the last search
_PATIENCE = 40  # offers turned down before the least bad is taken
_FEW_TYPES, _PROGRAMMES, _NODES = 200, 30, 30  # with so few types, HiGHS is the last resort in so many zones


def _missed(goal: search.Goal) -> np.ndarray:
    return ((goal.totals < goal.low) | (goal.totals > goal.high)) & (goal.cost > 0)


class _Repair:
    def __init__(self, area: Area, kinds: np.ndarray, effort: float) -> None:
        self.area, self.block, self.effort = area, area._block, effort
        block, sizes = self.block, area.households
        self.scale = area._scale[block.cells.control]
        self.stock = search.Stock(
            kinds,
            np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
            np.append(0, np.cumsum(sizes)),
            np.bincount(kinds, minlength=block.shape[0]).astype(float),
            *map(block.by_type, block.whole_bounds()),  # type: ignore[call-arg]
            area.weights.sum(axis=1),
            np.ascontiguousarray(area.weights.T, np.float32),
        )
        self.seeds = np.array([area._stream(zone, "swaps") for zone in range(len(sizes))], np.uint64)

    def goal(self, low: np.ndarray, high: np.ndarray) -> search.Goal:
        return search.Goal(low, high, goals.costs(self.block.cells, self.scale), self._totals())

    def _totals(self) -> np.ndarray:
        return self.block.gather(search.zone_totals(self.stock.kinds, self.stock.starts, self.area.incidence))

    def by_level(self, low: np.ndarray, high: np.ndarray, controls: int) -> None:
        """Repair the levels of the first so many controls."""
        block, index, goal = self.block, np.arange(self.block.slots.shape[1]), self.goal(low, high)
        for start, end in reversed(block.level_spans):
            if end > controls:
                continue
            first = np.flatnonzero(np.diff(block.slots[:, start], prepend=-1))
            spans = np.column_stack([first, np.append(first[1:], len(block.zones))])
            own, finer = (index >= start) & (index < end), index >= end
            homes = own & ~self.area.counts_persons & (self.area._scale == 1)
            # With the households' categories settled and held, a far larger share of the swaps is of use.
            if homes.any() and (own & ~homes).any():
                self._run(goal, homes, finer, spans, _OFFERS // 5)
                self._run(goal, own & ~homes, finer | homes, spans, _OFFERS // 5)
            self._run(goal, own, finer, spans, _OFFERS)

    def all_at_once(self, reachable: tuple[np.ndarray, np.ndarray], wanted: tuple[np.ndarray, np.ndarray]) -> None:
        block, every = self.block, np.ones(self.block.slots.shape[1], bool)
        if len(zones := self._unsettled(reachable)):
            offers = min(_LAST_OFFERS // len(zones), _OFFERS)
            self._run(self.goal(*wanted), every, ~every, np.column_stack([zones, zones + 1]), offers)
        if block.shape[0] <= _FEW_TYPES:
            for zone in self._unsettled(reachable)[: int(_PROGRAMMES * self.effort)]:
                self._exchange(zone, self.goal(*wanted))

    def _unsettled(self, reachable: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The zones under a cell that misses its goal."""
        return np.flatnonzero(_missed(self.goal(*reachable))[self.block.slots].any(axis=1))

    def _exchange(self, zone: int, goal: search.Goal) -> None:
        stock, cells = self.stock, self.block.slots[zone]
        present = stock.kinds[stock.starts[zone] : stock.starts[zone + 1]]
        counts = np.bincount(present, minlength=len(stock.used))
        add = np.minimum(stock.cap - stock.used, 3) * (stock.weights[zone] > 0)
        remove = np.minimum(np.minimum(stock.used - stock.floor, counts), 3)
        low, high = ((limit - goal.totals)[cells] for limit in (goal.low, goal.high))
        change = milp.exchange(self.area.incidence, add, remove, low, high, goal.cost[cells], _NODES)
        present[:] = np.repeat(np.arange(len(counts)), counts + change)
        stock.used[:] += change

    def _run(self, goal: search.Goal, repaired: np.ndarray, held: np.ndarray, spans: np.ndarray, offers: int) -> None:
        block = self.block
        if not _missed(goal)[block.slots[:, repaired]].any():
            return
        group = distinct_rows(block.incidence[:, held])[1]
        ends = np.append(0, np.cumsum(np.bincount(group)))
        self.seeds += np.uint64(0x632BE59BD9B4E019)
        search.repair(
            self.stock,
            goal,
            np.ascontiguousarray(block.incidence[:, repaired], np.float32),
            np.ascontiguousarray(block.slots[:, repaired]),
            spans,
            np.argsort(group, kind="stable"),
            np.column_stack([ends[group], ends[group + 1]]),
            self.seeds,
            int(offers * self.effort),
            _PATIENCE,
        )
        goal.totals[:] = self._totals()


@rounder(merged=True)
def balanced(area: Area, *, effort: float = 1.0) -> np.ndarray:
    """A balanced draw, repaired by swaps until the fit's totals hold. The default."""
    block, sizes = area._block, area.households
    if (area.weights == np.round(area.weights)).all():
        return area.weights.astype(int)  # the answer of an integer method
    seeds = np.array([area._stream(zone) for zone in range(len(sizes))], np.uint64)
    kinds = search.draw(np.ascontiguousarray(area.weights.T), sizes, seeds)
    enforce_bounds(area, kinds)
    repair, fitted, edge = _Repair(area, kinds, effort), block.gather(area.totals), block.shared_cells
    reachable = goals.reachable(block.cells, fitted, repair.scale, area._least_miss)
    wanted = goals.declared(block.cells, repair.scale) if area._least_miss else reachable
    for low, high in (reachable, wanted):
        # This area owes its share of a total that spans several. `_reconcile` settles the rest.
        margin = np.where(block.cells.specified, repair.scale + np.sqrt(np.abs(fitted * repair.scale)) / 20, 1e9)
        low[:edge], high[:edge] = (fitted - margin)[:edge], (fitted + margin)[:edge]
    repair.by_level(*reachable, block.slots.shape[1])
    repair.all_at_once(reachable, wanted)
    return kinds


def _reconcile(area: Area, kinds: np.ndarray, low: np.ndarray, high: np.ndarray, *, effort: float = 1.0) -> np.ndarray:
    """Bring what the area adds to its shared cells into ``[low, high]``, leaving its other totals alone if it can."""
    repair, shared = _Repair(area, kinds, effort), np.arange(len(low)) < area._block.shared_cells
    repair.by_level(low, high, area._block.shared_controls)
    # The zones may have used up their slack in a way that only they can undo.
    totals = repair.goal(low, high).totals
    goal = np.where(shared, low, np.minimum(low, totals)), np.where(shared, high, np.maximum(high, totals))
    repair.all_at_once(goal, goal)
    return kinds


balanced = replace(balanced, reconcile=_reconcile)
