"""The swap search of the balanced rounder, compiled.

Households are a list of types, by zone, and a *slot* is a place in that list. A *swap* gives a slot another type,
drawn in proportion to its weight, so the swaps on offer favour no kind of household.

Every swap that lessens the miss is taken. The last units of miss often need two swaps at once. To find those, each
type has a *code*: a linear hash of what it adds to the controls with exact goals. A swap that is turned down is filed
under the change in code, and a later one looks up the change that it leaves wanting. So n offers try about n squared
pairs. When nothing helps for a while, the least bad swap is taken, and undone later unless it led somewhere better.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compiled_code import fast_kernel, kernel
from popopt.rounding.streams import mix, uniform

_DRAWERS = 1 << 14  # of the file of swaps: few enough for the processor's cache
_KEY, _SLOT, _OLD, _NEW = range(4)  # its columns
_LONGEST_DETOUR = 100  # swaps away from the best state, before going back to it
_MOST_BOOST = 30.0


class Stock(NamedTuple):
    """The households of a block, and how often each type is used."""

    kinds: np.ndarray  # (slots,)
    zone_of: np.ndarray  # (slots,)
    starts: np.ndarray  # (Z + 1,) the first slot of each zone
    used: np.ndarray  # (T,)
    floor: np.ndarray  # (T,) bounds on `used`
    cap: np.ndarray
    expected: np.ndarray  # (T,) the weights, summed over zones
    weights: np.ndarray  # (Z, T)


class Goal(NamedTuple):
    """For each cell of a block."""

    low: np.ndarray
    high: np.ndarray
    cost: np.ndarray  # of one unit outside [low, high]
    totals: np.ndarray


class Task(NamedTuple):
    """The k controls to repair, where, and by which swaps. A type is swapped only within its group."""

    incidence: np.ndarray  # (T, k)
    cells: np.ndarray  # (Z, k)
    spans: np.ndarray  # (n, 2) the first zone of each search, and the one after its last
    order: np.ndarray  # (T,) the types, by group
    group: np.ndarray  # (T, 2) where a type's group begins and ends in `order`
    seeds: np.ndarray  # (Z,)
    offers: int  # swaps offered to one zone, at most
    patience: int  # offers turned down before the least bad is taken


class _Miss(NamedTuple):
    """How far the totals of the span that is being searched are from their goals."""

    incidence: np.ndarray  # (T, k)
    below: np.ndarray  # (k,) low less total: positive where it falls short
    above: np.ndarray  # (k,) total less high
    cost: np.ndarray  # (k,)
    salt: np.ndarray  # (k,) each control's coefficient in the hash: 0 unless its goal is exact
    code: np.ndarray  # (T,)


@kernel
def repair(stock: Stock, goal: Goal, task: Task) -> None:
    """Bring the controls to their goals in each span of zones, as far as the offers go."""
    types, width = task.incidence.shape
    miss = _Miss(
        task.incidence,
        np.zeros(width, np.float32),
        np.zeros(width, np.float32),
        np.zeros(width, np.float32),
        np.zeros(width, np.int64),
        np.zeros(types, np.int64),
    )
    chances = np.zeros(types + 1)
    filed = np.zeros((_DRAWERS, 4), np.int64)
    for index in range(len(task.spans)):
        first, last = task.spans[index, 0], task.spans[index, 1]
        begin, end = stock.starts[first], stock.starts[last]
        cells = task.cells[first]
        for k in range(width):
            miss.below[k] = goal.low[cells[k]] - goal.totals[cells[k]]
            miss.above[k] = goal.totals[cells[k]] - goal.high[cells[k]]
            miss.cost[k] = goal.cost[cells[k]]
        if begin == end or _cost_after(miss, 0, 0) == 0:
            continue
        wanted = _set_codes(miss, goal, cells)
        _set_chances(chances, stock, first, last, task.order)
        before = stock.kinds[begin:end].copy()
        _search(stock, task, miss, chances, filed, first, last, wanted)
        for slot in range(begin, end):
            old, new = before[slot - begin], stock.kinds[slot]
            if old != new:
                for k in range(width):
                    goal.totals[cells[k]] += task.incidence[new, k] - task.incidence[old, k]


@kernel
def _set_codes(miss: _Miss, goal: Goal, cells: np.ndarray) -> int:
    """Hash the types by the controls whose goals are exact here. Returns the hash of what is lacking."""
    wanted, is_stale = 0, False
    for k in range(len(cells)):
        is_exact = goal.low[cells[k]] == goal.high[cells[k]]
        salt = np.int64(mix(np.uint64(k + 1))) if is_exact else 0
        is_stale = is_stale or salt != miss.salt[k]
        miss.salt[k] = salt
        wanted += int(salt * np.int64(miss.below[k]))
    if is_stale:
        for kind in range(len(miss.code)):
            miss.code[kind] = 0
            for k in range(len(cells)):
                miss.code[kind] += miss.salt[k] * np.int64(miss.incidence[kind, k])
    return wanted


@kernel
def _set_chances(chances: np.ndarray, stock: Stock, first: int, last: int, order: np.ndarray) -> None:
    """The running sum of the chances of types. Those that earlier swaps have drained are offered more often."""
    summed = np.zeros(len(order), np.float32)
    for zone in range(first, last):
        row = stock.weights[zone]
        for kind in range(len(row)):
            summed[kind] += row[kind]
    expected, used = stock.expected, stock.used
    for kind in range(len(order)):
        lack = expected[kind] - used[kind]
        # One plus the squared gap in Poisson standard errors, beyond the one copy that rounding must leave.
        boost = min(1 + max(abs(lack) - 1, 0.0) ** 2 / (1 + expected[kind]), _MOST_BOOST)
        summed[kind] *= boost if lack > 0 else 1 / boost
    total = 0.0
    for position in range(len(order)):
        total += summed[order[position]]
        chances[position + 1] = total


@kernel
def _search(
    stock: Stock, task: Task, miss: _Miss, chances: np.ndarray, filed: np.ndarray, first: int, last: int, wanted: int
) -> None:
    """Search one span of zones. ``wanted`` is the change in code that would end the miss."""
    begin, end = stock.starts[first], stock.starts[last]
    seed = task.seeds[first]
    stamp = np.int64(seed)  # tells this search's filed swaps from those of earlier ones
    now = best = _cost_after(miss, 0, 0)
    detour = np.empty((_LONGEST_DETOUR, 2), np.int64)  # the slot and old type of each swap since the best state
    away = 0
    turned_down = 0
    least_bad, least_bad_slot, least_bad_new = np.inf, -1, 0
    for offer in range(_offers_for(task.offers, last - first, end - begin)):
        slot = begin + int(uniform(seed, 2 * offer + 1) * (end - begin))
        old = stock.kinds[slot]
        new = task.order[_drawn(chances, task.group[old, 0], task.group[old, 1], uniform(seed, 2 * offer + 2))]
        if new == old or stock.used[new] >= stock.cap[new] or stock.used[old] <= stock.floor[old]:
            continue
        if stock.weights[stock.zone_of[slot], new] == 0:
            continue
        after = _cost_after(miss, old, new)
        change = miss.code[new] - miss.code[old]

        if after >= now:
            turned_down += 1
            drawer = _drawer(wanted - change)
            other = filed[drawer, _SLOT]
            completes = filed[drawer, _KEY] == (wanted - change) ^ stamp and begin <= other < end and other != slot
            if completes and stock.kinds[other] == filed[drawer, _OLD]:
                paired = _take_pair(stock, miss, slot, new, other, filed[drawer, _NEW], best)
                if paired == 0:
                    return
                if paired < best:
                    now = best = paired
                    away, wanted, least_bad = 0, 0, np.inf
                    continue
            _file(filed, change, stamp, slot, old, new)
            # A swap that changes nothing would be no way out.
            if after < least_bad and (change != 0 or after > now):
                least_bad, least_bad_slot, least_bad_new = after, slot, new
            if turned_down < task.patience or least_bad == np.inf:
                continue
            slot, new, after = least_bad_slot, least_bad_new, least_bad
            old = stock.kinds[slot]

        detour[away, 0], detour[away, 1] = slot, old
        away += 1
        _swap(stock, miss, slot, new)
        now = after
        wanted -= miss.code[new] - miss.code[old]
        turned_down, least_bad = 0, np.inf
        if now == 0:
            return
        if now <= best:
            best, away = now, 0
        elif away == _LONGEST_DETOUR:
            wanted += _undo(stock, miss, detour, away)
            now, away = best, 0
    _undo(stock, miss, detour, away)


@kernel
def _offers_for(offers: int, zones: int, households: int) -> int:
    """Three times as many for several zones together, and as many again for each 10,000 households."""
    times = 3 if zones > 1 else 1
    return offers * (times + households // 10_000)


@kernel
def _drawn(chances: np.ndarray, low: int, high: int, chance: float) -> int:
    """A position from low up to high, by its share of the running sum. The bisection has no branch to mispredict."""
    point = chances[low] + chance * (chances[high] - chances[low])
    span = high - low
    while span > 1:
        half = span >> 1
        low += half * (chances[low + half] <= point)
        span -= half
    return low


@kernel
def _drawer(change: int) -> int:
    """The high bits of a linear hash are the well-mixed ones."""
    return (change >> 40) & (_DRAWERS - 1)


@kernel
def _file(filed: np.ndarray, change: int, stamp: np.int64, slot: int, old: int, new: int) -> None:
    drawer = _drawer(change)
    filed[drawer, _KEY] = change ^ stamp
    filed[drawer, _SLOT] = slot
    filed[drawer, _OLD] = old
    filed[drawer, _NEW] = new


@fast_kernel
def _cost_after(miss: _Miss, old: int, new: int) -> float:
    """The cost of the miss if one household changed its type. For the same type twice, the cost as it is."""
    total, zero = np.float32(0), np.float32(0)
    for k in range(len(miss.cost)):
        change = miss.incidence[new, k] - miss.incidence[old, k]
        total += miss.cost[k] * max(max(miss.below[k] - change, miss.above[k] + change), zero)
    return total  # type: ignore[return-value]


@kernel
def _swap(stock: Stock, miss: _Miss, slot: int, new: int) -> None:
    old = stock.kinds[slot]
    for k in range(len(miss.cost)):
        change = miss.incidence[new, k] - miss.incidence[old, k]
        miss.below[k] -= change
        miss.above[k] += change
    stock.kinds[slot] = new
    stock.used[old] -= 1
    stock.used[new] += 1


@kernel
def _take_pair(stock: Stock, miss: _Miss, slot: int, new: int, other: int, other_new: int, best: float) -> float:
    """Make both swaps if they keep the bounds and beat the best cost. Returns their cost, or else infinity."""
    old, other_old = stock.kinds[slot], stock.kinds[other]
    _swap(stock, miss, slot, new)
    cost = _cost_after(miss, other_old, other_new)
    keeps_bounds = stock.used[other_new] < stock.cap[other_new] and stock.used[other_old] > stock.floor[other_old]
    if cost < best and keeps_bounds:
        _swap(stock, miss, other, other_new)
        return cost
    _swap(stock, miss, slot, old)
    return np.inf


@kernel
def _undo(stock: Stock, miss: _Miss, detour: np.ndarray, away: int) -> int:
    """Go back to the best state. Returns by how much the swaps had changed the code."""
    change = 0
    for step in range(away - 1, -1, -1):
        slot, old = detour[step, 0], detour[step, 1]
        change += miss.code[stock.kinds[slot]] - miss.code[old]
        _swap(stock, miss, slot, old)
    return change
