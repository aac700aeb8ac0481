"""Improve whole weights by small integer programmes, each in a few zones that miss more than the fractional fit does.

This is a large neighbourhood search (Shaw, 1998). In a neighbourhood, households that are there may go, and a sample
of the types that the fit favours may come. All else is held, so every change lessens the miss of the whole.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from popopt import highs
from popopt.compile.arrays import Block, Compiled
from popopt.solvers.matrices import Matrices
from popopt.solvers.solution import Solution, SolverOptions

_PROGRAMMES, _NODES = 60, 20  # the usual effort
_MOST_ZONES, _CANDIDATES, _MOST_CHANGED = 3, 120, 3  # in a neighbourhood; types that may come, or go; copies of each
_TRIES = 3  # that may fail in one area
_HARD = 1e3  # times the largest cost: that of a hard target which the start breaks
_NEGLIGIBLE = 1e-3


class _Area(NamedTuple):
    excess: float
    level: int
    area: int


def improve(
    compiled: Compiled,
    counts: list[np.ndarray],
    relaxed: Solution,
    cost: np.ndarray,
    enough: float,
    options: SolverOptions,
) -> tuple[np.ndarray, int]:
    """Change each block's (T, Z) counts in place, until their miss is small enough. Returns totals and nodes."""
    search = _Search(compiled, counts, relaxed, cost, options)
    most_nodes = options.max_iterations or _PROGRAMMES * _NODES
    for _ in range(max(most_nodes // _NODES, 1)):
        area = search.worst_area()
        if area is None or search.costs().sum() <= enough + 1e-9 or not options.seconds_left:
            break
        if not search.try_in(area):
            search.failures[area.level][area.area] += 1
    return search.totals, search.nodes


class _Search:
    def __init__(
        self, compiled: Compiled, counts: list[np.ndarray], relaxed: Solution, cost: np.ndarray, options: SolverOptions
    ) -> None:
        self.compiled, self.counts, self.relaxed, self.options = compiled, counts, relaxed, options
        self.cost = np.where(compiled.cells.hard, _HARD * cost[np.isfinite(cost)].max(initial=1), cost)
        self.totals = compiled.gather([block.totals(own) for block, own in zip(compiled.blocks, counts, strict=True)])
        self.fitted_costs = self.cost * compiled.cells.miss(relaxed.totals) * ~compiled.cells.hard
        self.level_of_cell = np.array([control.level for control in compiled.controls])[compiled.cells.control]
        self.failures = [np.zeros(len(level.areas), int) for level in compiled.levels]
        self.random, self.nodes = np.random.default_rng(0), 0

    def costs(self) -> np.ndarray:
        return self.cost * self.compiled.cells.miss(self.totals)

    def worst_area(self) -> _Area | None:
        """Of those that have failed least often, the one whose own cells miss most beyond the fit's."""
        excess, found = self.costs() - self.fitted_costs, []
        for level, failures in enumerate(self.failures):
            own = self.level_of_cell == level
            by_area = np.bincount(self.compiled.cells.area[own], excess[own], len(failures))
            for area in np.flatnonzero((by_area > _NEGLIGIBLE) & (failures < _TRIES)).tolist():
                found.append(_Area(by_area[area], level, area))
        return min(found, key=lambda own: (self.failures[own.level][own.area], -own.excess), default=None)

    def try_in(self, area: _Area) -> bool:
        index, zones = self._neighbourhood(area)
        if not len(zones):
            return False
        block, counts = self.compiled.blocks[index], self.counts[index]
        matrices = Matrices.of([block.in_zones(zones)], len(self.totals))
        fitted, present = (
            matrices.pack([own[:, zones]]) for own in (self.relaxed.weights[index].matrix(block), counts)
        )
        add = _MOST_CHANGED * highs.sampled(fitted + 1e-6 * matrices.prior, _CANDIDATES, self.random)
        remove = np.minimum(present, _MOST_CHANGED) * highs.sampled(present, _CANDIDATES, self.random)
        free, change = np.flatnonzero(add + remove), np.zeros(len(present))
        change[free] = self._best_change(block, counts, matrices, free, add[free], remove[free])
        totals = self.totals + matrices.totals @ change
        gain = self.costs().sum() - self.cost @ self.compiled.cells.miss(totals)
        if gain <= 1e-9:
            return False
        moved = counts[:, zones]
        moved[matrices.masks[0]] += change
        counts[:, zones], self.totals = moved, totals
        return True

    def _neighbourhood(self, area: _Area) -> tuple[int, np.ndarray]:
        """A block, and some of its zones: those of the area first, and then the nearest to them."""
        compiled = self.compiled
        inside = compiled.levels[area.level].area_of_zone == area.area
        blocks = [index for index, block in enumerate(compiled.blocks) if inside[block.zones].any()]
        if not blocks:
            return 0, np.zeros(0, int)
        index = int(self.random.choice(blocks))
        zones = compiled.blocks[index].zones
        first = self.random.choice(zones[inside[zones]])
        levels = compiled.levels[: area.level + 1]
        nearness = sum(level.area_of_zone[zones] == level.area_of_zone[first] for level in levels)
        return index, np.sort(np.argsort(-nearness - self.random.random(len(zones)))[:_MOST_ZONES])

    def _best_change(
        self,
        block: Block,
        counts: np.ndarray,
        matrices: Matrices,
        free: np.ndarray,
        add: np.ndarray,
        remove: np.ndarray,
    ) -> np.ndarray:
        cells, used = self.compiled.cells, counts.sum(axis=1)
        effect, by_type = matrices.totals[:, free], matrices.sums[:, free]
        ids = np.flatnonzero((np.diff(effect.indptr) > 0) & cells.specified)
        floor, cap = map(block.by_type, block.whole_bounds())
        bounded = np.flatnonzero((np.diff(by_type.indptr) > 0) & ((floor > 0) | np.isfinite(cap)))
        holds = cells.hard & (cells.miss(self.totals) < 1e-9)
        model = highs.miss_model(
            scipy.sparse.vstack([effect[ids], by_type[bounded]]),
            np.append((cells.low - self.totals)[ids], (floor - used)[bounded]),
            np.append((cells.high - self.totals)[ids], (cap - used)[bounded]),
            np.append(np.where(holds, np.inf, self.cost)[ids], np.full(len(bounded), np.inf)),
            -remove,
            add,
            integer=True,
        )
        limits = {**highs.QUICK, "mip_max_nodes": _NODES, "time_limit": self.options.seconds_left}
        found = highs.run(model, np.zeros(len(free)), **limits | dict(self.options.solver_options or {}))
        self.nodes += int(model.getInfo().mip_node_count)
        return np.zeros(len(free)) if found is None else np.round(found[: len(free)])
