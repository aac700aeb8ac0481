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

from popopt.compiled_code import as_float, as_int, fast_kernel, inner_kernel
from popopt.streams import mix, uniform

_DRAWERS = 1 << 14  # of the file of swaps: few enough for the processor's cache
_KEY, _SLOT, _OLD, _NEW = range(4)  # its columns
_LONGEST_DETOUR = 200  # swaps away from the best state, before going back to it
_MOST_BOOST = 30.0
_SIGNPOSTS = 2048  # into the running sum of chances, at equal steps
_VECTOR = 16  # controls are padded to a multiple of this, so that the processor takes them all at once
_NEVER = 1e30  # a cost above all others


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
    is_firm: np.ndarray  # whether the goal is a target of the user's, and not only near to a fitted total
    totals: np.ndarray


class Task(NamedTuple):
    """The k controls to repair, where, and by which swaps. A type is swapped only within its group."""

    incidence: np.ndarray  # (T, k)
    varying_columns: np.ndarray  # (v,) the controls whose incidence differs by span
    varying: np.ndarray  # (v, n, T) theirs
    identity: np.ndarray  # (T,) the same for types that these controls cannot tell apart
    cells: np.ndarray  # (Z, k)
    spans: np.ndarray  # (n, 2) the first zone of each search, and the one after its last
    order: np.ndarray  # (T,) the types, by group
    group: np.ndarray  # (T, 2) where a type's group begins and ends in `order`
    seeds: np.ndarray  # (Z,)
    offers: int  # swaps offered to one zone, at most
    loose_offers: int  # offers that bring nothing, before a search ends that has met its firm goals
    patience: int  # offers turned down before the least bad is taken
    evens_chances: bool  # whether types are offered by the root of their weight, to try the rare ones too


class _Miss(NamedTuple):
    """How far the totals of the span that is being searched are from their goals."""

    incidence: np.ndarray  # (T, k)
    below: np.ndarray  # (k,) low less total: positive where it falls short
    above: np.ndarray  # (k,) total less high
    added: np.ndarray  # (k,) by the swaps so far
    cost: np.ndarray  # (k,)
    is_firm: np.ndarray  # (k,)
    salt: np.ndarray  # (k,) each control's coefficient in the hash: 0 unless its goal is exact
    code: np.ndarray  # (T,)


class _Room(NamedTuple):
    """To work in."""

    summed: np.ndarray  # (T,) the weights in the span
    chances: np.ndarray  # (T + 1,) their running sum, in the task's order
    signposts: np.ndarray
    filed: np.ndarray
    detour: np.ndarray  # the slot and old type of each swap since the best state


def repair(stock: Stock, goal: Goal, task: Task) -> None:
    """Bring the controls to their goals in each span of zones, as far as the offers go."""
    types, controls = task.incidence.shape
    width = -(-controls // _VECTOR) * _VECTOR
    incidence = np.zeros((types, width), np.float32)
    incidence[:, :controls] = task.incidence
    below, above, added, cost = np.zeros((4, width), np.float32)
    is_firm, salt, code = np.zeros(width, bool), np.zeros(width, int), np.zeros(types, int)
    miss = _Miss(incidence, below, above, added, cost, is_firm, salt, code)
    room = _Room(
        summed=np.zeros(types, np.float32),
        chances=np.zeros(types + 1),
        signposts=np.zeros(_SIGNPOSTS + 2, np.int32),
        filed=np.zeros((_DRAWERS, 4), int),
        detour=np.zeros((_LONGEST_DETOUR, 2), int),
    )
    _repair(stock, goal, task, miss, room)


@fast_kernel
def _repair(stock: Stock, goal: Goal, task: Task, miss: _Miss, room: _Room) -> None:
    for index in range(len(task.spans)):
        first, last = task.spans[index, 0], task.spans[index, 1]
        for k in range(task.cells.shape[1]):
            cell = task.cells[first, k]
            miss.below[k] = goal.low[cell] - goal.totals[cell]
            miss.above[k] = goal.totals[cell] - goal.high[cell]
            miss.added[k] = 0
            miss.cost[k] = goal.cost[cell]
            miss.is_firm[k] = goal.is_firm[cell]
        if stock.starts[first] == stock.starts[last] or _cost_after(miss, as_int(0), as_int(0)) == 0:
            continue
        for v in range(len(task.varying)):
            for kind in range(len(miss.code)):
                miss.incidence[kind, task.varying_columns[v]] = task.varying[v, index, kind]
        wanted = _set_codes(miss, goal, task, first)
        _set_chances(room, stock, task, first, last)
        _search(stock, task, miss, room, first, last, wanted)
        # A later span may have some of the same cells.
        for k in range(task.cells.shape[1]):
            goal.totals[task.cells[first, k]] += miss.added[k]


@inner_kernel
def _set_codes(miss: _Miss, goal: Goal, task: Task, zone: int) -> int:
    """Hash the types by the controls whose goals are exact here. Returns the hash of what is lacking."""
    wanted = 0
    for k in range(task.cells.shape[1]):
        cell = task.cells[zone, k]
        salt = np.int64(mix(np.uint64(k + 1))) * (goal.low[cell] == goal.high[cell])
        if salt != miss.salt[k]:
            for kind in range(len(miss.code)):
                miss.code[kind] += (salt - miss.salt[k]) * np.int64(miss.incidence[kind, k])
        miss.salt[k] = salt
        if salt:
            wanted += salt * np.int64(miss.below[k])
    return wanted


@inner_kernel
def _set_chances(room: _Room, stock: Stock, task: Task, first: int, last: int) -> None:
    """The running sum of the chances of types. Those that earlier swaps have drained are offered more often."""
    summed, expected, used = room.summed, stock.expected, stock.used
    for kind in range(len(summed)):
        summed[kind] = 0
    for zone in range(first, last):
        for kind in range(len(summed)):
            summed[kind] += stock.weights[zone, kind]
    for kind in range(len(summed)):
        lack = expected[kind] - used[kind]
        # One plus the squared gap in Poisson standard errors, beyond the one copy that rounding must leave.
        gap = max(abs(lack) - 1, 0.0)
        boost = min(1 + gap * gap / (1 + expected[kind]), _MOST_BOOST)
        weight = np.sqrt(summed[kind]) if task.evens_chances else summed[kind]
        summed[kind] = weight * (boost if lack > 0 else 1 / boost)
    total = 0.0
    for position in range(len(summed)):
        total += summed[task.order[position]]
        room.chances[position + 1] = total
    # Each signpost counts the running sums that lie before it.
    for post in range(len(room.signposts)):
        room.signposts[post] = 0
    density = _SIGNPOSTS / total
    for position in range(1, len(summed)):
        room.signposts[as_int(room.chances[position] * density) + 1] = position
    for post in range(1, len(room.signposts)):
        room.signposts[post] = max(room.signposts[post], room.signposts[post - 1])


@inner_kernel
def _search(stock: Stock, task: Task, miss: _Miss, room: _Room, first: int, last: int, wanted: int) -> None:
    """Search one span of zones. ``wanted`` is the change in code that would end the miss."""
    begin, end = stock.starts[first], stock.starts[last]
    seed, filed, detour = task.seeds[first], room.filed, room.detour
    stamp = np.int64(seed)  # tells this search's filed swaps from those of earlier ones
    now = best = as_float(_cost_after(miss, as_int(0), as_int(0)))
    away = turned_down = least_bad_slot = least_bad_new = as_int(0)
    least_bad = _NEVER
    # Three times as many for several zones together, and as many again for each 10,000 households.
    times = (3 if last - first > 1 else 1) + (end - begin) // 10_000
    last_offer = _last_offer(task, miss, as_int(0), times)
    for offer in range(task.offers * times):
        if offer > last_offer:
            break
        slot = begin + as_int(uniform(seed, 2 * offer + 1) * (end - begin))
        old = as_int(stock.kinds[slot])
        new = task.order[_drawn(room, task.group[old, 0], task.group[old, 1], uniform(seed, 2 * offer + 2))]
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
            # With no exact goal lacking, any swap that leaves them alone would pass for the other half.
            if completes and (wanted != 0 or change != 0) and stock.kinds[other] == filed[drawer, _OLD]:
                paired = _take_pair(stock, miss, slot, new, other, filed[drawer, _NEW], best)
                if paired == 0:
                    return
                if paired < best:
                    now = best = paired
                    away, wanted, least_bad = 0, 0, _NEVER
                    last_offer = _last_offer(task, miss, offer, times)
                    continue
            _file(filed, change, stamp, slot, old, new)
            # A swap that changes nothing would be no way out.
            if after < least_bad and task.identity[new] != task.identity[old]:
                least_bad, least_bad_slot, least_bad_new = after, slot, new
            if turned_down < task.patience or least_bad == _NEVER:
                continue
            slot, new, after = least_bad_slot, least_bad_new, least_bad
            old = as_int(stock.kinds[slot])

        detour[away, 0], detour[away, 1] = slot, old
        away += 1
        _swap(stock, miss, slot, new)
        now = after
        wanted -= miss.code[new] - miss.code[old]
        turned_down, least_bad = 0, _NEVER
        if now == 0:
            return
        if now < best:
            last_offer = _last_offer(task, miss, offer, times)
        if now <= best:
            best, away = now, 0
        elif away == _LONGEST_DETOUR:
            wanted += _undo(stock, miss, detour, away)
            now, away = best, 0
    _undo(stock, miss, detour, away)


@inner_kernel
def _last_offer(task: Task, miss: _Miss, offer: int, times: int) -> int:
    """When a search ends, if it gains no more after this offer."""
    missed = 0
    for k in range(len(miss.cost)):
        missed += miss.is_firm[k] & (max(miss.below[k], miss.above[k]) > 0)
    return offer + times * (task.offers if missed else task.loose_offers)


@inner_kernel
def _drawn(room: _Room, low: int, high: int, chance: float) -> int:
    """A position from low up to high, by its share of the running sum. The bisection has no branch to mispredict."""
    chances = room.chances
    point = chances[low] + chance * (chances[high] - chances[low])
    post = as_int(point * (_SIGNPOSTS / chances[len(chances) - 1]))
    high = min(high, room.signposts[post + 1] + 1)
    low = max(low, min(room.signposts[post], high - 1))
    span = high - low
    while span > 1:
        half = span >> 1
        low += half * (chances[low + half] <= point)
        span -= half
    return low


@inner_kernel
def _drawer(change: int) -> int:
    """The high bits of a linear hash are the well-mixed ones."""
    return (change >> 40) & (_DRAWERS - 1)


@inner_kernel
def _file(filed: np.ndarray, change: int, stamp: np.int64, slot: int, old: int, new: int) -> None:
    drawer = _drawer(change)
    filed[drawer, _KEY] = change ^ stamp
    filed[drawer, _SLOT] = slot
    filed[drawer, _OLD] = old
    filed[drawer, _NEW] = new


@inner_kernel
def _cost_after(miss: _Miss, old: int, new: int) -> float:
    """The cost of the miss if one household changed its type. For the same type twice, the cost as it is."""
    total, zero = np.float32(0), np.float32(0)
    for k in range(len(miss.cost)):
        change = miss.incidence[new, k] - miss.incidence[old, k]
        total += miss.cost[k] * max(max(miss.below[k] - change, miss.above[k] + change), zero)
    return total  # type: ignore[return-value]


@inner_kernel
def _swap(stock: Stock, miss: _Miss, slot: int, new: int) -> None:
    old = stock.kinds[slot]
    for k in range(len(miss.cost)):
        change = miss.incidence[new, k] - miss.incidence[old, k]
        miss.below[k] -= change
        miss.above[k] += change
        miss.added[k] += change
    stock.kinds[slot] = new
    stock.used[old] -= 1
    stock.used[new] += 1


@inner_kernel
def _take_pair(stock: Stock, miss: _Miss, slot: int, new: int, other: int, other_new: int, best: float) -> float:
    """Make both swaps if they keep the bounds and beat the best cost. Returns their cost, or else `_NEVER`."""
    old, other_old = as_int(stock.kinds[slot]), as_int(stock.kinds[other])
    _swap(stock, miss, slot, new)
    cost = _cost_after(miss, other_old, other_new)
    keeps_bounds = stock.used[other_new] < stock.cap[other_new] and stock.used[other_old] > stock.floor[other_old]
    if cost < best and keeps_bounds:
        _swap(stock, miss, other, other_new)
        return cost
    _swap(stock, miss, slot, old)
    return _NEVER


@inner_kernel
def _undo(stock: Stock, miss: _Miss, detour: np.ndarray, away: int) -> int:
    """Go back to the best state. Returns by how much the swaps had changed the code."""
    change = 0
    for step in range(away - 1, -1, -1):
        slot, old = detour[step, 0], detour[step, 1]
        change += miss.code[stock.kinds[slot]] - miss.code[old]
        _swap(stock, miss, slot, old)
    return change
