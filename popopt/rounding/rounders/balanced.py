"""The default rounder: a balanced draw, then repair.

1. Each zone draws its households by systematic sampling, with the types in order of the important controls.
2. Level by level from the zones up, swaps bring the totals to those of the fit. Above the zones a household is
   swapped only for one that no finer control can tell from it, so nothing that was settled is undone.
3. Zones that still miss a goal search on with all controls at once.
4. Totals that span seed areas are reconciled, one area after another.
"""

from __future__ import annotations

import numpy as np

from popopt.compile.blocks import distinct_rows
from popopt.registry import Rounder
from popopt.rounding import goals, search
from popopt.rounding.area import Area
from popopt.rounding.stock import enforce_bounds
import os
_OFFERS = int(os.environ.get("OF",100_000))  # swaps offered to a zone, at most
_LAST_OFFERS = int(os.environ.get("LO",3_000_000))  # to all zones of an area together, in the last search
_PATIENCE = int(os.environ.get("PA",1000))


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
        totals = self.block.gather(search.zone_totals(self.stock.kinds, self.stock.starts, self.area.incidence))
        return search.Goal(low, high, goals.costs(self.block.cells, self.scale), totals)

    def by_level(self, low: np.ndarray, high: np.ndarray, controls: int) -> None:
        """Repair the levels of the first so many controls."""
        block = self.block
        for start, end in reversed(list(zip((0, *block.level_ends), block.level_ends, strict=False))):
            if end <= controls:
                first = np.flatnonzero(np.diff(block.slots[:, start], prepend=-1))
                spans = np.column_stack([first, np.append(first[1:], len(block.zones))])
                self._run(self.goal(low, high), slice(start, end), spans, _OFFERS)

    def all_at_once(self, reachable: tuple[np.ndarray, np.ndarray], wanted: tuple[np.ndarray, np.ndarray]) -> None:
        block, goal = self.block, self.goal(*reachable)
        missed = ((goal.totals < goal.low) | (goal.totals > goal.high)) & (goal.cost > 0)
        missed[: block.shared_cells] = False
        zones = np.flatnonzero(missed[block.slots].any(axis=1))
        if len(zones):
            offers = min(_LAST_OFFERS // len(zones), 3 * _OFFERS)
            self._run(self.goal(*wanted), slice(0, block.slots.shape[1]), np.column_stack([zones, zones + 1]), offers)

    def _run(self, goal: search.Goal, columns: slice, spans: np.ndarray, offers: int) -> None:
        block = self.block
        group = distinct_rows(block.incidence[:, columns.stop :])[1]
        ends = np.append(0, np.cumsum(np.bincount(group)))
        self.seeds += np.uint64(0x632BE59BD9B4E019)
        search.repair(
            self.stock,
            goal,
            np.ascontiguousarray(block.incidence[:, columns], np.float32),
            np.ascontiguousarray(block.slots[:, columns]),
            spans,
            np.argsort(group, kind="stable"),
            np.column_stack([ends[group], ends[group + 1]]),
            self.seeds,
            int(offers * self.effort),
            _PATIENCE,
        )


def _balanced(area: Area, *, effort: float = 1.0) -> np.ndarray:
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
    """Bring what the area adds to its shared cells into ``[low, high]``, leaving all its other totals alone."""
    _Repair(area, kinds, effort).by_level(low, high, area._block.shared_controls)
    return kinds


_balanced.__name__ = "balanced"
balanced = Rounder(_balanced, merged=True, reconcile=_reconcile)
