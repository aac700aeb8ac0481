"""The compiled loops of the balanced rounder.

Households are a list of types, by zone. A swap replaces one of them by a type drawn in proportion to its
weight, so the swaps on offer favour no kind of household.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compiled_code import fast_kernel, kernel

_TABLE = 1 << 14


class Stock(NamedTuple):
    """The households of a block, and how often each type is used."""

    kinds: np.ndarray
    zone_of: np.ndarray
    starts: np.ndarray  # (Z + 1,) where each zone begins
    used: np.ndarray
    floor: np.ndarray
    cap: np.ndarray
    expected: np.ndarray
    weights: np.ndarray  # (Z, T)


class Goal(NamedTuple):
    """For each cell of a block."""

    low: np.ndarray
    high: np.ndarray
    cost: np.ndarray  # of one unit outside [low, high]
    totals: np.ndarray


@kernel
def _mix(value: np.uint64) -> np.uint64:
    """SplitMix64's output function (Steele, Lea and Flood, 2014)."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@kernel
def _uniform(seed: np.uint64, index: int) -> float:
    """The index-th number in [0, 1) of a stream."""
    return (_mix(seed + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


@kernel
def draw(weights: np.ndarray, sizes: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Each zone's households by systematic sampling along the types."""
    kinds, filled = np.empty(sizes.sum(), np.int32), 0
    for zone in range(len(sizes)):
        row, end, total, last = weights[zone], filled + sizes[zone], 0.0, 0
        for kind in range(len(row)):
            total += row[kind]
        spacing, running = total / max(sizes[zone], 1), 0.0
        point = spacing * (1e-4 + (1 - 2e-4) * _uniform(seeds[zone], 0))
        for kind in range(len(row)):
            running += row[kind]
            last = kind if row[kind] > row[last] else last
            while point < running and filled < end:
                kinds[filled], filled, point = kind, filled + 1, point + spacing
        while filled < end:
            kinds[filled], filled = last, filled + 1
    return kinds


@kernel
def repair(
    stock: Stock,
    goal: Goal,
    incidence: np.ndarray,
    slots: np.ndarray,
    spans: np.ndarray,
    order: np.ndarray,
    group: np.ndarray,
    seeds: np.ndarray,
    budget: int,
    patience: int,
) -> None:
    """Bring some controls to their goals in each span of zones, by swaps within groups of types.

    ``incidence`` is (T, k) and ``slots`` (Z, k) for these controls. ``order`` lists the types by group, and
    ``group[t]`` is where the group of t begins and ends in it.
    """
    types, width = incidence.shape
    below, above, cost = np.zeros(width, np.float32), np.zeros(width, np.float32), np.zeros(width, np.float32)
    salt, code, running = np.zeros(width, np.int64), np.zeros(types, np.int64), np.zeros(types + 1)
    table = np.zeros((_TABLE, 4), np.int64)
    for index in range(len(spans)):
        first, last = spans[index, 0], spans[index, 1]
        cells, wanted, stale = slots[first], 0, False
        for k in range(width):
            low, high, total = goal.low[cells[k]], goal.high[cells[k]], goal.totals[cells[k]]
            below[k], above[k], cost[k] = low - total, total - high, goal.cost[cells[k]]
            # A linear hash of the controls with exact goals finds swaps that cancel the whole miss.
            fresh = np.int64(_mix(np.uint64(k + 1))) if low == high else 0
            stale, salt[k] = stale or fresh != salt[k], fresh
            wanted += int(fresh * np.int64(below[k]))
        begin, end = stock.starts[first], stock.starts[last]
        if begin == end or _cost(incidence, 0, 0, below, above, cost) == 0:
            continue
        if stale:
            for kind in range(types):
                code[kind] = 0
                for k in range(width):
                    code[kind] += salt[k] * np.int64(incidence[kind, k])
        _offer(stock, first, last, order, running)
        before, work = stock.kinds[begin:end].copy(), budget * (1 + 2 * (last - first > 1) + (end - begin) // 10_000)
        _search(
            stock,
            begin,
            end,
            incidence,
            below,
            above,
            cost,
            code,
            wanted,
            order,
            group,
            running,
            table,
            seeds[first],
            work,
            patience,
        )
        for slot in range(begin, end):
            old, new = before[slot - begin], stock.kinds[slot]
            for k in range(width if old != new else 0):
                goal.totals[cells[k]] += incidence[new, k] - incidence[old, k]


@kernel
def _offer(stock: Stock, first: int, last: int, order: np.ndarray, running: np.ndarray) -> None:
    """The running sum of the chances of types. Those that earlier swaps have drained are offered more often."""
    summed = np.zeros(len(order), np.float32)
    for zone in range(first, last):
        row = stock.weights[zone]
        for kind in range(len(row)):
            summed[kind] += row[kind]
    expected, used, total = stock.expected, stock.used, 0.0
    for kind in range(len(order)):
        lack = expected[kind] - used[kind]
        boost = min(1 + max(abs(lack) - 1, 0.0) ** 2 / (1 + expected[kind]), 30.0)
        summed[kind] *= boost if lack > 0 else 1 / boost
    for position in range(len(order)):
        total += summed[order[position]]
        running[position + 1] = total


@fast_kernel
def _cost(incidence: np.ndarray, old: int, new: int, below: np.ndarray, above: np.ndarray, cost: np.ndarray) -> float:
    total, zero = np.float32(0), np.float32(0)
    for k in range(len(cost)):
        change = incidence[new, k] - incidence[old, k]
        total += cost[k] * max(max(below[k] - change, above[k] + change), zero)
    return total  # type: ignore[return-value]


@kernel
def _swap(stock: Stock, slot: int, new: int, incidence: np.ndarray, below: np.ndarray, above: np.ndarray) -> None:
    old = stock.kinds[slot]
    for k in range(len(below)):
        change = incidence[new, k] - incidence[old, k]
        below[k] -= change
        above[k] += change
    stock.kinds[slot] = new
    stock.used[old] -= 1
    stock.used[new] += 1


@kernel
def _search(
    stock: Stock,
    begin: int,
    end: int,
    incidence: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    cost: np.ndarray,
    code: np.ndarray,
    wanted: int,
    order: np.ndarray,
    group: np.ndarray,
    running: np.ndarray,
    table: np.ndarray,
    seed: np.uint64,
    budget: int,
    patience: int,
) -> None:
    """Take every swap that lessens the miss, and every pair that ends it. When stuck, take the least bad swap.

    The swaps that were turned down stay in a hash table, so that n offers try about n squared pairs.
    """
    kinds, used, floor, cap, zone_of, weights = (
        stock.kinds,
        stock.used,
        stock.floor,
        stock.cap,
        stock.zone_of,
        stock.weights,
    )
    now = best = _cost(incidence, 0, 0, below, above, cost)
    trail, steps = np.empty((100, 2), np.int64), 0  # the way back to the best state
    idle, kick, kick_slot, kick_new = 0, np.inf, -1, 0
    stamp = np.int64(seed)
    for offer in range(budget):
        slot = begin + int(_uniform(seed, 2 * offer + 1) * (end - begin))
        old = kinds[slot]
        low, high = group[old, 0], group[old, 1]
        point = running[low] + _uniform(seed, 2 * offer + 2) * (running[high] - running[low])
        span = high - low
        while span > 1:
            half = span >> 1
            low += half * (running[low + half] <= point)
            span -= half
        new = order[low]
        if new == old or used[new] >= cap[new] or used[old] <= floor[old] or weights[zone_of[slot], new] == 0:
            continue
        after, change = _cost(incidence, old, new, below, above, cost), code[new] - code[old]
        idle += 1
        if after >= now:
            entry = ((wanted - change) >> 40) & (_TABLE - 1)
            other, was, becomes = table[entry, 1], table[entry, 2], table[entry, 3]
            if (
                table[entry, 0] == (wanted - change) ^ stamp
                and begin <= other < end
                and other != slot
                and kinds[other] == was
            ):
                _swap(stock, slot, new, incidence, below, above)
                paired = _cost(incidence, was, becomes, below, above, cost)
                if paired < best and used[becomes] < cap[becomes] and used[was] > floor[was]:
                    _swap(stock, other, becomes, incidence, below, above)
                    now, best, steps, wanted, kick = paired, paired, 0, 0, np.inf
                    if best == 0:
                        return
                    continue
                _swap(stock, slot, old, incidence, below, above)
            entry = (change >> 40) & (_TABLE - 1)
            table[entry, 0], table[entry, 1], table[entry, 2], table[entry, 3] = change ^ stamp, slot, old, new
            if after < kick and (change != 0 or after > now):
                kick, kick_slot, kick_new = after, slot, new
            if idle < patience or kick == np.inf:
                continue
            slot, new, after = kick_slot, kick_new, kick
            old = kinds[slot]
            change = code[new] - code[old]
        trail[steps, 0], trail[steps, 1] = slot, old
        _swap(stock, slot, new, incidence, below, above)
        now, wanted, steps, idle, kick = after, wanted - change, steps + 1, 0, np.inf
        if now <= best:
            best, steps = now, 0
            if best == 0:
                return
        elif steps == len(trail):
            now, wanted, steps = best, wanted + _undo(stock, trail, steps, incidence, below, above, code), 0
    _undo(stock, trail, steps, incidence, below, above, code)


@kernel
def _undo(
    stock: Stock,
    trail: np.ndarray,
    steps: int,
    incidence: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    code: np.ndarray,
) -> int:
    """Go back to the best state. Returns by how much the swaps had changed the hash."""
    change = 0
    for step in range(steps - 1, -1, -1):
        change += code[stock.kinds[trail[step, 0]]] - code[trail[step, 1]]
        _swap(stock, trail[step, 0], trail[step, 1], incidence, below, above)
    return change


@kernel
def zone_totals(kinds: np.ndarray, starts: np.ndarray, incidence: np.ndarray) -> np.ndarray:
    """(Z, K) totals of a list of households."""
    totals = np.zeros((len(starts) - 1, incidence.shape[1]))
    for zone in range(len(totals)):
        out = totals[zone]
        for kind in kinds[starts[zone] : starts[zone + 1]]:
            row = incidence[kind]
            for k in range(len(out)):
                out[k] += row[k]
    return totals
