"""Which households should leave, and which arrive, for a population to meet its targets.

There is a variable for each kind of household that can leave a zone, and for each that can arrive in it. Every change
costs 1, which keeps them few. That alone would take only the most extreme kind. So the candidates also stand in a
queue, drawn in proportion to the prior, or to those who are there, and each costs more the further back it stands.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from popopt import highs, labels
from popopt.compile.arrays import Compiled
from popopt.errors import InfeasibleError
from popopt.rounding import goals
from popopt.rounding.area import systematic
from popopt.row_keys import distinct_rows, runs, turns

_MISS = 1e4  # what the least important unit of miss costs
_QUEUE = 2  # a candidate costs twice as much when it stands behind so many times the changes that its zone needs
_HANDFUL = 200  # places that all queues together have on top: a handful of changes cannot distort the mix
_STEP = 1.25  # the copies of a kind are priced in lots that grow by this factor
_FAR_BACK = 30  # from here on, all its further copies are one lot
_CANDIDATES, _NODES = 300, 50
_NEAR_ENOUGH = 0.02  # of the least cost of fractional changes


@dataclass(frozen=True)
class Present:
    """The households that are there."""

    incidence: np.ndarray
    zone: np.ndarray  # -1 outside the problem's zones
    rank: np.ndarray  # by id, so that the order of rows plays no part
    may_leave: np.ndarray
    must_leave: np.ndarray
    source: np.ndarray  # the row of the pool that gains room if it leaves, or -1


@dataclass(frozen=True)
class Pool:
    """Households that can arrive, in the zones of their seed area, with the least and the most copies that may."""

    incidence: np.ndarray
    weight: np.ndarray
    area: np.ndarray
    least: np.ndarray
    most: np.ndarray


class Change(NamedTuple):
    is_leaving: np.ndarray  # of each present household
    source: np.ndarray  # of each arrival, its row in the pool
    zone: np.ndarray  # and its zone


class _Moves(NamedTuple):
    """The variables."""

    zone: np.ndarray
    incidence: np.ndarray
    sign: np.ndarray  # -1 to leave, 1 to arrive
    most: np.ndarray
    share: np.ndarray  # of the candidates that go its way in its zone
    stock: np.ndarray  # the kind of the pool whose bounds it counts towards, or -1

    def taken(self, which: np.ndarray) -> _Moves:
        return _Moves(*(own[which] for own in self))


def least_change(compiled: Compiled, present: Present, pool: Pool, random: np.random.Generator) -> Change:
    """Meet the targets as well as can be, and then at the least cost. That is HiGHS's best within a fixed search."""
    staying = np.flatnonzero((present.zone >= 0) & ~present.must_leave)
    totals = _totals(compiled, present.zone[staying], present.incidence[staying], 1)
    usable = np.flatnonzero((pool.weight > 0) & (pool.area >= 0))
    stock_of_row = np.full(len(pool.weight) + 1, -1)
    example, stock_of_row[usable] = distinct_rows(pool.area[usable], pool.incidence[usable])
    least, most, weight = (
        np.bincount(stock_of_row[usable], own[usable]) for own in (pool.least, pool.most, pool.weight)
    )

    free = staying[present.may_leave[staying]]
    free = free[np.argsort(present.rank[free])]
    stock = stock_of_row[present.source[free]] if np.isfinite(most).any() else np.full(len(free), -1)
    first, kind = distinct_rows(present.zone[free], stock, present.incidence[free])
    zone, counts = present.zone[free[first]], np.bincount(kind)
    leaving = zone, present.incidence[free[first]], np.full(len(first), -1), counts, _shares(counts, zone), stock[first]
    moves = _Moves(*map(np.concatenate, zip(leaving, _arrivals(compiled, pool, usable[example], weight), strict=True)))

    amounts = _Search(compiled, totals, moves, least, most, random).amounts()
    totals += _totals(compiled, moves.zone, moves.incidence, moves.sign * amounts)
    if len(broken := compiled.cells.broken(totals)):
        remedy = "Make these targets soft" + (", or widen the bounds." if np.isfinite(most).any() else ".")
        raise InfeasibleError(
            f"no whole households were found that meet {labels.some(map(compiled.describe, broken))}. {remedy}"
        )

    is_leaving, shuffled = present.must_leave.copy(), random.permutation(len(free))
    gone = free[shuffled[turns(kind[shuffled]) < amounts[kind[shuffled]]]]
    is_leaving[gone] = True
    room = pool.most + np.bincount(present.source[gone] + 1, minlength=len(pool.most) + 1)[1:]
    arriving = np.repeat(np.arange(len(first), len(amounts)), amounts[len(first) :])
    source = np.zeros(len(arriving), int)
    for rows, own in zip(runs(stock_of_row[usable]), runs(moves.stock[arriving], len(example)), strict=True):
        if len(own):
            rows = random.permutation(usable[rows])
            counts = _dealt(len(own), pool.weight[rows], pool.least[rows], room[rows], random)
            source[own] = random.permutation(np.repeat(rows, counts))
    return Change(is_leaving, source, moves.zone[arriving])


def _totals(compiled: Compiled, zone: np.ndarray, incidence: np.ndarray, times: np.ndarray | int) -> np.ndarray:
    totals = np.zeros(len(compiled.cells))
    for control, column in enumerate(incidence.T):
        totals += np.bincount(compiled.slots[zone, control], column * np.asarray(times, float), len(totals))
    return totals


def _shares(amounts: np.ndarray, group: np.ndarray) -> np.ndarray:
    return amounts / np.bincount(group, amounts)[group]


def _arrivals(compiled: Compiled, pool: Pool, example: np.ndarray, weight: np.ndarray) -> _Moves:
    kinds = pd.DataFrame({"area": pool.area[example], "stock": np.arange(len(example))})
    offers = kinds.merge(pd.DataFrame({"area": compiled.area_of_zone, "zone": np.arange(len(compiled.zones))}))
    zone, stock = offers["zone"].to_numpy(), offers["stock"].to_numpy()
    ones = np.ones(len(zone), int)
    return _Moves(zone, pool.incidence[example][stock], ones, ones * np.inf, _shares(weight[stock], zone), stock)


def _dealt(
    total: int, weight: np.ndarray, least: np.ndarray, most: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Whole copies: each one's least, and the rest in proportion to the weights as far as each has room."""
    room, is_full = most - least, np.zeros(len(weight), bool)
    while True:
        left = total - least.sum() - room[is_full].sum()
        expected = np.where(is_full, room, left * weight / max(weight[~is_full].sum(), 1e-300))
        if not (expected > room + 1e-9).any():
            return systematic(least + expected, random.uniform(1e-5, 1 - 1e-5))
        is_full |= expected > room


class _Search:
    def __init__(
        self,
        compiled: Compiled,
        totals: np.ndarray,
        moves: _Moves,
        least: np.ndarray,
        most: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        """``least`` and ``most`` are the bounds of each kind of the pool: see `_limits`."""
        self.compiled, self.moves, self.least, self.most, self.random = compiled, moves, least, most, random
        cells, self.scales = compiled.cells, goals.scales(compiled)
        scale = self.scales[cells.control]
        # Whole households cannot meet a fractional count, and a search for them would not end.
        gaps = (end - totals for end in goals.declared(cells, scale))
        self.low, self.high = (np.where(scale == 1, np.round(gap), gap) for gap in gaps)
        needed = self._changes_needed()
        self.needed = np.maximum(needed, 1)
        self.queue = (_QUEUE + _HANDFUL / max(needed.sum(), 1)) * self.needed

    def _changes_needed(self) -> np.ndarray:
        """Roughly, by zone: the most that any one target asks for, in households that typically count towards it."""
        compiled, moves = self.compiled, self.moves
        amounts = np.abs(moves.incidence)
        typical = (moves.share @ amounts + 1e-12) / (moves.share @ (amounts > 0) + 1e-12)
        gap, size = np.maximum(np.maximum(self.low, -self.high), 0), compiled.size + 1e-9
        parts = [_shares(size, cell) * gap[cell] / own for cell, own in zip(compiled.slots.T, typical, strict=True)]
        return np.max(parts, axis=0)

    def amounts(self) -> np.ndarray:
        """Each largest area with targets by itself. Only where that breaks the bounds is a seed area solved as one."""
        compiled, moves = self.compiled, self.moves
        top = compiled.levels[compiled.controls[0].level].area_of_zone
        spans_seed_areas = len(distinct_rows(top, compiled.area_of_zone)[0]) > len(np.unique(top))
        whole = (top if spans_seed_areas else compiled.area_of_zone)[moves.zone]
        amounts = np.zeros(len(moves.zone), int)
        for own in filter(len, runs(whole + 1)):
            parts = [own[part] for part in runs(top[moves.zone[own]]) if len(part)]
            limits = self._limits(moves.taken(own))
            if len(parts) > 1:
                for part in parts:
                    amounts[part] = self._solve(moves.taken(part), None)
            if len(parts) == 1 or not limits.hold(amounts[own]):
                amounts[own] = self._solve(moves.taken(own), limits)
        return amounts

    def _limits(self, moves: _Moves) -> _Rows:
        """A row for the least arrivals of each kind of the pool, and one for its most less those who leave."""
        own = np.flatnonzero(moves.stock >= 0)
        stocks, row = np.unique(moves.stock[own], return_inverse=True)
        net = scipy.sparse.csr_array((moves.sign[own].astype(float), (row, own)), (len(stocks), len(moves.zone)))
        is_offered = np.isin(stocks, moves.stock[moves.sign > 0])
        floors = np.flatnonzero(is_offered & (self.least[stocks] > 0))
        caps = np.flatnonzero(is_offered & np.isfinite(self.most[stocks]))
        low = np.append(self.least[stocks[floors]], np.full(len(caps), -np.inf))
        high = np.append(np.full(len(floors), np.inf), self.most[stocks[caps]])
        return _Rows(scipy.sparse.vstack([net[floors].maximum(0), net[caps]]), low, high, np.full(len(low), np.inf))

    def _targets(self, moves: _Moves) -> _Rows:
        variable, control = np.nonzero(moves.incidence)
        ids, row = np.unique(self.compiled.slots[moves.zone[variable], control], return_inverse=True)
        effect = moves.incidence[variable, control] * moves.sign[variable].astype(float)
        cells = self.compiled.cells[ids]
        matrix = scipy.sparse.csr_array((effect, (row, variable)), (len(ids), len(moves.zone)))
        return _Rows(matrix, self.low[ids], self.high[ids], _MISS * goals.costs(cells, self.scales[cells.control]))

    def _solve(self, moves: _Moves, limits: _Rows | None) -> np.ndarray:
        """The linear programme, and then the integer one on its support and on the cheapest other lots."""
        rows = self._targets(moves) if limits is None else self._targets(moves).beside(limits)
        if rows.hold(np.zeros(len(moves.zone))):
            return np.zeros(len(moves.zone), int)
        move, size, cost = self._lots(moves)
        matrix = rows.matrix.tocsc()[:, move]
        relaxed = highs.run(highs.miss_model(matrix, rows.low, rows.high, rows.weight, 0, size, cost=cost))
        assert relaxed is not None  # the targets may miss, and each kind can keep its bounds by itself
        x, taken = relaxed[: len(move)], np.round(relaxed[: len(move)])
        if np.abs(x - taken).max() > 1e-6:
            free = np.union1d(np.flatnonzero(x > 1e-9), np.argsort(np.where(x > 1e-9, np.inf, cost))[:_CANDIDATES])
            model = highs.miss_model(matrix[:, free], rows.low, rows.high, rows.weight, 0, size[free], True, cost[free])
            found = highs.run(
                model,
                taken[free],
                mip_max_nodes=_NODES,
                mip_rel_gap=0.0,
                mip_abs_gap=min(0.9 + _NEAR_ENOUGH * (cost @ x), _MISS / 10),
                **highs.QUICK,
            )
            if found is None and limits is not None and not limits.hold(np.bincount(move, taken, len(moves.zone))):
                raise InfeasibleError("no whole households were found that keep the bounds. Widen them.")
            taken[free] = taken[free] if found is None else np.round(found[: len(free)])
        return np.bincount(move, taken, len(moves.zone)).astype(int)

    def _lots(self, moves: _Moves) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The move, the number of copies and the cost of a copy, for each lot."""
        bulk = np.abs(moves.incidence) @ (1 / self.scales)
        # The cost flattens far back in the queue, so that a rare kind can still do what many common ones would. It
        # flattens later for a bulky kind, which does more at once and would be taken for that alone.
        bend = 2 * np.maximum(bulk / max(np.average(bulk, weights=moves.share), 1e-12), 1) ** 2
        spacing, luck = 1 / (moves.share * self.queue[moves.zone]), self.random.random(len(bulk))
        lots, active, start = [], np.arange(len(bulk)), 0.0
        while len(active):
            end = max(start + 1, np.ceil(start * _STEP))
            is_last = (start - luck[active]) * spacing[active] > _FAR_BACK
            copy = np.where(is_last, np.maximum(end, self.needed[moves.zone[active]]), (start + 1 + end) / 2)
            back = (copy - luck[active]) * spacing[active] / bend[active]
            cost = 1 + bend[active] * np.where(back < 1, back, 1 + np.log(np.maximum(back, 1)))
            size = np.minimum(np.where(is_last, np.inf, end), moves.most[active]) - start
            lots.append((active, size, np.minimum(cost, _MISS / 10)))
            active, start = active[~is_last & (moves.most[active] > end)], end
        move, size, cost = map(np.concatenate, zip(*lots, strict=True))
        return move, size, cost


class _Rows(NamedTuple):
    """Limits on ``matrix @ amounts``, with the cost of a miss."""

    matrix: scipy.sparse.csr_array
    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray

    def hold(self, amounts: np.ndarray) -> bool:
        totals = self.matrix @ amounts
        return bool(((totals >= self.low) & (totals <= self.high)).all())

    def beside(self, other: _Rows) -> _Rows:
        ends = (np.append(mine, theirs) for mine, theirs in zip(self[1:], other[1:], strict=True))
        return _Rows(scipy.sparse.vstack([self.matrix, other.matrix]), *ends)
