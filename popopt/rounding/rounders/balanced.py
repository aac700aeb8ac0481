"""The default rounder: a balanced draw, then repair.

1. Each zone draws its households, in the order of the important controls and balanced on all attributes (`halving`).
2. Level by level from the zones up, swaps bring the totals to those of the fit. Above the zones a household is
   swapped only for one that no finer control can tell from it, so nothing that was settled is undone.
3. Zones that still miss a goal search on with all controls at once, and with HiGHS where the sample is small.
4. Totals that span seed areas are reconciled, one area after another.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popopt.model.losses import require_positive
from popopt.registry import rounder
from popopt.rounding import goals, milp, search
from popopt.rounding.area import BlockArea
from popopt.rounding.halving import draw_types, mean_traits
from popopt.rounding.listing import zone_totals
from popopt.rounding.stock import enforce_bounds
from popopt.row_keys import distinct_rows


class _Search(NamedTuple):
    """How long a search goes on, in swaps offered, and how soon it takes a bad swap to get on."""

    most: int  # for one zone
    patience: int
    together: float = np.inf  # for all the zones that need it
    evens_chances: bool = False
    most_spans: float = np.inf  # where any of them can mend the miss, some will do


# A search that soon takes bad swaps is the best at finding exact totals. But it wanders from the draw, and a patient
# one comes nearer to totals that are out of reach.
_FIRST = _Search(most=5_000, patience=50)
_HASTY = _Search(most=20_000, patience=6)
_STUBBORN = _Search(most=250_000, patience=60, together=30_000_000, evens_chances=True)
_NEAREST = _Search(most=50_000, patience=60, together=5_000_000, evens_chances=True)
_LAST = _Search(most=100_000, patience=40, together=200_000, most_spans=100)
_LOOSE_OFFERS = 60_000  # that bring nothing, to all zones together, where no firm goal is missed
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
        self.costs = goals.costs(block.cells, self.scale)
        self.is_firm = goals.firm(block.cells, area.fitted, self.scale) | area.least_miss
        self.seeds = area.zone_streams("swaps")
        self.totals = self._counted()

    def _counted(self) -> np.ndarray:
        kinds = self.stock.kinds
        return self.area.cell_totals(kinds, zone_totals(kinds, self.stock.starts, self.area.incidence))

    def by_level(self, wanted: _Range, controls: int) -> None:
        """Repair the levels of the first so many controls, from the zones up."""
        goal = self._goal(wanted)
        index = np.arange(self.block.slots.shape[1])
        for areas in reversed(self.block.levels):
            if areas.end > controls:
                continue
            spans = np.column_stack([areas.first_zone, np.append(areas.first_zone[1:], len(self.block.zones))])
            own = (index >= areas.start) & (index < areas.end)
            finer = index >= areas.end
            homes = own & ~self.area.counts_persons & (self.area.scale == 1)
            # With the households' categories settled and held, a far larger share of the swaps is of use.
            for repaired, held in ((homes, finer), (own & ~homes, finer | homes)):
                for kind in (_FIRST, _HASTY):
                    self._search(goal, repaired=repaired, held=held, spans=spans, kind=kind)
            # Beside a finer total that is missed, this level's may well be out of reach.
            is_clear = ~np.logical_or.reduceat(self._missed_by_zone(goal, finer), areas.first_zone)
            kind = _STUBBORN if areas.end > self.block.shared_controls else _LAST  # other seed areas can help
            self._search(goal, repaired=own, held=finer, spans=spans[is_clear], kind=kind)

    def all_at_once(self, reachable: _Range, wanted: _Range) -> None:
        """Bring the zones that miss what is reachable nearer to what is wanted, in all controls together."""
        every, in_zones = np.ones(self.block.slots.shape[1], bool), self.area.in_zones
        # First the zones that miss a total of their own, and then those under any other that is missed.
        own_goal = reachable if self.area.least_miss else wanted
        for controls, goal, kind in ((in_zones, own_goal, _NEAREST), (~in_zones, reachable, _LAST)):
            zones = np.flatnonzero(self._missed_by_zone(self._goal(goal), controls))
            if len(zones):
                spans = np.column_stack([zones, zones + 1])
                self._search(self._goal(wanted), repaired=every, held=~every, spans=spans, kind=kind)
        if self.block.shape[0] <= _FEW_TYPES:
            zones = np.flatnonzero(self._missed_by_zone(self._goal(reachable), every))
            for zone in zones[: int(_PROGRAMMES * self.effort)]:
                self._exchange(zone, self._goal(wanted))

    def _goal(self, wanted: _Range) -> search.Goal:
        return search.Goal(wanted.low, wanted.high, self.costs, self.is_firm, self.totals.copy())

    def _missed_by_zone(self, goal: search.Goal, controls: np.ndarray) -> np.ndarray:
        """The zones under a cell of these controls that misses its goal."""
        return _missed(goal)[self.block.slots[:, controls]].any(axis=1)

    def _exchange(self, zone: int, goal: search.Goal) -> None:
        stock, cells = self.stock, self.block.slots[zone]
        present = stock.kinds[stock.starts[zone] : stock.starts[zone + 1]]
        counts = np.bincount(present, minlength=len(stock.used))
        add = np.minimum(stock.cap - stock.used, _MOST_EXCHANGED) * (stock.weights[zone] > 0)
        remove = np.minimum(np.minimum(stock.used - stock.floor, counts), _MOST_EXCHANGED)
        low, high = (goal.low - goal.totals)[cells], (goal.high - goal.totals)[cells]
        incidence = self.area.incidence.copy()
        for control, entries in self.block.varying(zones=[zone]):
            incidence[:, control] = entries[:, 0]
        change = milp.exchange(incidence, add, remove, low, high, goal.cost[cells], _NODES)
        present[:] = np.repeat(np.arange(len(counts)), counts + change)
        stock.used[:] += change
        self.totals = self._counted()

    def _search(
        self, goal: search.Goal, *, repaired: np.ndarray, held: np.ndarray, spans: np.ndarray, kind: _Search
    ) -> None:
        """Repair some controls, by swaps between types that the held controls cannot tell apart."""
        block = self.block
        spans = spans[self._missed_by_zone(goal, repaired)[spans[:, 0]]]
        if not len(spans):
            return
        if len(spans) > kind.most_spans:
            spans = spans[np.linspace(0, len(spans) - 1, int(kind.most_spans)).astype(int)]
        _, group = distinct_rows(block.keys(held))
        ends = np.append(0, np.cumsum(np.bincount(group)))
        self.seeds += _NEXT_STREAM
        varying = {k: own for k, own in block.varying(zones=spans[:, 0]) if repaired[k]}
        task = search.Task(
            incidence=np.ascontiguousarray(block.incidence[:, repaired], np.float32),
            varying_columns=np.cumsum(repaired)[list(varying)] - 1,
            varying=np.array([own.T for own in varying.values()], np.float32).reshape(-1, len(spans), block.shape[0]),
            identity=distinct_rows(block.keys(repaired))[1],
            cells=np.ascontiguousarray(block.slots[:, repaired]),
            spans=spans,
            order=np.argsort(group, kind="stable"),
            group=np.column_stack([ends[group], ends[group + 1]]),
            seeds=self.seeds,
            offers=int(min(kind.most, kind.together / len(spans)) * self.effort),
            loose_offers=int(_LOOSE_OFFERS / len(spans) * self.effort),
            patience=kind.patience,
            evens_chances=kind.evens_chances,
        )
        search.repair(self.stock, goal, task)
        self.totals = goal.totals[:] = self._counted()


@rounder(merged=True)
def balanced(area: BlockArea, *, effort: float = 1.0) -> np.ndarray:
    """A balanced draw, repaired by swaps until the fit's totals hold. The default."""
    require_positive("the effort of balanced", effort, or_zero=True)
    block, sizes = area.block, area.households
    if _is_whole(area.weights[:1]) and _is_whole(area.weights):
        return area.weights.astype(int)  # the answer of an integer method
    traits = mean_traits(area.traits, block.member_type, block.member_share)
    kinds = draw_types(np.ascontiguousarray(area.weights.T), sizes, traits, area.zone_streams("draw"))
    enforce_bounds(area, kinds)
    repair = _Repair(area, kinds, effort)
    fitted = area.fitted
    reachable = _Range(*goals.reachable(block.cells, fitted, repair.scale, area.least_miss))
    if area.least_miss:
        wanted = _Range(*goals.declared(block.cells, repair.scale))
    else:
        wanted = _Range(*goals.nearest(block.cells, repair.scale, *reachable))
    # This area owes only about its share of a total that spans several. `_reconcile` settles the rest.
    margin = np.where(block.cells.specified, repair.scale + np.sqrt(np.abs(fitted * repair.scale)) / 20, 1e9)
    shared = slice(block.shared_cells)
    for low, high in (reachable, wanted):
        low[shared] = (fitted - margin)[shared]
        high[shared] = (fitted + margin)[shared]
    repair.by_level(reachable, block.slots.shape[1])
    repair.all_at_once(reachable, wanted)
    return kinds


def _is_whole(weights: np.ndarray) -> bool:
    return bool((weights == np.round(weights)).all())


def _reconcile(
    area: BlockArea, kinds: np.ndarray, low: np.ndarray, high: np.ndarray, *, effort: float = 1.0
) -> np.ndarray:
    """Bring what the area adds to its shared cells into ``[low, high]``, leaving its other totals alone if it can."""
    repair = _Repair(area, kinds, effort)
    repair.by_level(_Range(low, high), area.block.shared_controls)
    # The zones may have used up their slack in a way that only they can undo.
    totals = repair.totals
    shared = np.arange(len(low)) < area.block.shared_cells
    no_worse = _Range(np.where(shared, low, np.minimum(low, totals)), np.where(shared, high, np.maximum(high, totals)))
    repair.all_at_once(no_worse, no_worse)
    return kinds


balanced = replace(balanced, reconcile=_reconcile)
