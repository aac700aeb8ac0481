"""How many households of each kind should leave each zone, and how many arrive.

There is a variable for each kind of household that can leave a zone, and for each that can arrive in it. Every change
costs 1, which keeps them few. That alone would take only the most extreme kind. So the candidates also stand in a
queue, drawn in proportion to the prior, or to those who are there, and each costs more the further back it stands.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from popopt import highs
from popopt.compile.arrays import Compiled
from popopt.errors import InfeasibleError
from popopt.rounding import goals
from popopt.row_keys import distinct_rows, runs, turns

_MISS = 1e4  # what the least important unit of miss costs
_QUEUE = 2  # a candidate costs twice as much when it stands behind so many times the changes that its zone needs
_HANDFUL = 200  # places that all queues together have on top: a handful of changes cannot distort the mix
_STEP = 1.1  # the copies of a kind are priced in lots that grow by this factor
_FAR_BACK = 30  # from here on, all its further copies are one lot
_MOST_MOVES, _SHORTEST_QUEUE = 30_000, 20
_CANDIDATES, _NODES, _SEARCHED_ROWS = 300, 50, 2_000  # limits of the integer search
_ATTEMPTS = 3
_NEAR_ENOUGH = 0.02  # of the least cost of fractional changes


class Moves(NamedTuple):
    """The variables."""

    zone: np.ndarray
    incidence: np.ndarray
    sign: np.ndarray  # -1 to leave, 1 to arrive
    most: np.ndarray
    share: np.ndarray  # of the candidates that go its way in its zone
    stock: np.ndarray  # the kind of the pool whose bounds it counts towards, or -1
    record: np.ndarray  # the record of which only so many copies may leave, or -1

    def taken(self, which: np.ndarray) -> Moves:
        return Moves(*(own[which] for own in self))


class Allowance(NamedTuple):
    """What the bounds leave."""

    least: np.ndarray  # by kind of the pool: its arrivals
    most: np.ndarray  # by kind of the pool: its arrivals less those who leave
    spare: np.ndarray  # by record: the copies that may leave


def shares(amounts: np.ndarray, group: np.ndarray) -> np.ndarray:
    return amounts / np.bincount(group, amounts)[group]


class Search:
    def __init__(
        self,
        compiled: Compiled,
        totals: np.ndarray,
        moves: Moves,
        allowance: Allowance,
        random: np.random.Generator,
    ) -> None:
        self.compiled, self.moves, self.allowance, self.random = compiled, moves, allowance, random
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
        parts = [shares(size, cell) * gap[cell] / own for cell, own in zip(compiled.slots.T, typical, strict=True)]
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

    def _limits(self, moves: Moves) -> _Rows:
        """A row for each part of the allowance that these moves can reach."""
        least, most, spare = self.allowance

        def summed(key: np.ndarray, count: int) -> scipy.sparse.csr_array:
            own = np.flatnonzero(key >= 0)
            return scipy.sparse.csr_array((moves.sign[own].astype(float), (key[own], own)), (count, len(key)))

        net, gone = summed(moves.stock, len(least)), -summed(moves.record, len(spare))
        offered, records = np.unique(moves.stock[moves.sign > 0]), np.unique(moves.record[moves.record >= 0])
        floors, caps = offered[least[offered] > 0], offered[np.isfinite(most[offered])]
        matrix = scipy.sparse.vstack([net[floors].maximum(0), net[caps], gone[records]])
        low = np.append(least[floors], np.full(len(caps) + len(records), -np.inf))
        high = np.concatenate([np.full(len(floors), np.inf), most[caps], spare[records]])
        return _Rows(matrix, low, high, np.full(len(low), np.inf))

    def _targets(self, moves: Moves) -> _Rows:
        variable, control = np.nonzero(moves.incidence)
        ids, row = np.unique(self.compiled.slots[moves.zone[variable], control], return_inverse=True)
        effect = moves.incidence[variable, control] * moves.sign[variable].astype(float)
        cells = self.compiled.cells[ids]
        matrix = scipy.sparse.csr_array((effect, (row, variable)), (len(ids), len(moves.zone)))
        weight = _MISS * goals.costs(cells, self.scales[cells.control])
        return _Rows(matrix, self.low[ids], self.high[ids], weight)

    def _solve(self, moves: Moves, limits: _Rows | None) -> np.ndarray:
        """A small search that misses more than fractions would is made again, with other queues."""
        rows = self._targets(moves) if limits is None else self._targets(moves).beside(limits)
        best = np.zeros(len(moves.zone), int)
        if rows.hold(best):
            return best
        for attempt in range(_ATTEMPTS if len(rows.low) <= _SEARCHED_ROWS else 1):
            amounts, fractions = self._attempt(moves, rows)
            best = amounts if attempt == 0 or rows.miss(amounts) < rows.miss(best) else best
            if rows.miss(best) < rows.miss(fractions) + _MISS / 2:
                break
        return best

    def _attempt(self, moves: Moves, rows: _Rows) -> tuple[np.ndarray, np.ndarray]:
        """Whole amounts, by a dive and an integer search from there; and those of the linear programme."""
        move, size, cost = self._lots(moves)
        matrix = rows.matrix.tocsc()[:, move]
        model = highs.miss_model(matrix, rows.low, rows.high, rows.weight, 0, size, cost=cost)
        relaxed = highs.run(model)
        assert relaxed is not None  # the targets may miss, and each kind can keep its bounds by itself
        x, is_large = relaxed[: len(move)], len(rows.low) > _SEARCHED_ROWS
        kept = highs.keep_nearest(model, len(move), max(_MOST_MOVES, 2 * len(rows.low)))
        taken = highs.dive(model, len(kept), moves.zone[move[kept]] if is_large else None)
        taken = None if taken is None else np.bincount(kept, taken, len(move))
        if taken is None or (np.abs(x - taken).max() > 1e-6 and not is_large):
            start = np.round(x) if taken is None else taken
            free = np.flatnonzero(x + start > 1e-9)
            free = np.union1d(free, np.argsort(cost)[: len(free) + _CANDIDATES])
            model = highs.miss_model(matrix[:, free], rows.low, rows.high, rows.weight, 0, size[free], True, cost[free])
            gap = min(0.9 + _NEAR_ENOUGH * (cost @ x), _MISS / 10)
            found = highs.run(model, start[free], mip_max_nodes=_NODES, mip_rel_gap=0.0, mip_abs_gap=gap, **highs.QUICK)
            if found is not None:
                taken = np.bincount(free, np.round(found[: len(free)]), len(move))
        if taken is None:
            raise InfeasibleError("no whole households were found that keep the bounds. Widen them.")
        return np.bincount(move, taken, len(moves.zone)).astype(int), np.bincount(move, x, len(moves.zone))

    def _front(self, moves: Moves, back: np.ndarray) -> np.ndarray:
        """All moves; or of very many, the first in each queue, and the first there that count towards each target."""
        if len(back) <= _MOST_MOVES:
            return np.arange(len(back))
        order = np.argsort(back)
        queue = (2 * moves.zone + (moves.sign > 0))[order]
        length = np.maximum(_MOST_MOVES * shares(self.needed, 0 * self.compiled.area_of_zone), _SHORTEST_QUEUE)
        is_kept = turns(queue) < (length + 2 * _QUEUE * self.needed)[moves.zone[order]]
        is_kept |= (moves.sign[order] > 0) & (self.allowance.least[moves.stock[order]] > 0)
        for column in moves.incidence.T:
            own = np.flatnonzero(column[order])
            is_kept[own[turns(queue[own]) < 2]] = True
        return np.sort(order[is_kept])

    def _lots(self, moves: Moves) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The move, the number of copies and the cost of a copy, for each lot."""
        bulk = np.abs(moves.incidence) @ (1 / self.scales)
        bulk = np.maximum(bulk / max(np.average(bulk, weights=moves.share), 1e-12), 1)
        spacing, luck = 1 / (moves.share * self.queue[moves.zone]), self.random.random(len(bulk))
        lots, active, start = [], self._front(moves, (1 - luck) * spacing), 0.0
        while len(active):
            end = max(start + 1, np.ceil(start * _STEP))
            is_last = (start - luck[active]) * spacing[active] > _FAR_BACK
            copy = np.where(is_last, np.maximum(end, self.needed[moves.zone[active]]), (start + 1 + end) / 2)
            cost = _cost((copy - luck[active]) * spacing[active], bulk[active])
            size = np.minimum(np.where(is_last, np.inf, end), moves.most[active]) - start
            lots.append((active, size, cost))
            active, start = active[~is_last & (moves.most[active] > end)], end
        move, size, cost = map(np.concatenate, zip(*lots, strict=True))
        return move, size, cost


def _cost(back: np.ndarray, bulk: np.ndarray) -> np.ndarray:
    """Of a copy that stands so many lengths of the queue back, and is so many times as large as the average.

    A large household does more at once, and would be taken for that alone. So beyond the first length its cost rises
    more steeply. Far back the cost flattens, so that a rare kind can still do what many common ones would.
    """
    steepness = bulk**2
    rising, bend = back + (steepness - 1) * np.maximum(back - 1, 0), 2 * steepness
    flattened = np.minimum(rising, bend) + bend * np.log(np.maximum(rising / bend, 1))
    return np.minimum(1 + flattened, _MISS / 10)


class _Rows(NamedTuple):
    """Limits on ``matrix @ amounts``, with the cost of a miss."""

    matrix: scipy.sparse.csr_array
    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray

    def hold(self, amounts: np.ndarray) -> bool:
        totals = self.matrix @ amounts
        return bool(((totals >= self.low) & (totals <= self.high)).all())

    def miss(self, amounts: np.ndarray) -> float:
        """The cost of it, in the rows that may miss."""
        totals, is_soft = self.matrix @ amounts, np.isfinite(self.weight)
        return float(self.weight[is_soft] @ np.abs(totals - np.clip(totals, self.low, self.high))[is_soft])

    def beside(self, other: _Rows) -> _Rows:
        ends = (np.append(mine, theirs) for mine, theirs in zip(self[1:], other[1:], strict=True))
        return _Rows(scipy.sparse.vstack([self.matrix, other.matrix]), *ends)
