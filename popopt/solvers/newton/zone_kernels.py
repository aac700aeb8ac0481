"""Newton's method in one zone at a time, compiled. `zones` says what for.

With all else held, a zone's k multipliers m minimise ``sum over classes of exp(logs) + the losses' terms``, where
``logs = offered + incidence . m``. Under heavy losses, most classes of a small zone have next to no weight, and the
function is nearly piecewise linear. So each step goes to the least value along its line, which is often where one more
class comes to life.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compiled_code import fast_kernel, inner_kernel

_LEAST_LOG, _NO_WEIGHT = -64.0, 1e-15  # a class below the first has no weight, and below the second no curvature
_HEADROOM = 3.0  # no class is tried with a weight above the zone's size times e to this
_FARTHEST = 40.0  # no relative loss asks for more than its aim times e to this, or for less than over it
_MOST_STEPS, _MOST_TRIALS = 80, 30
_SCATTERED = 32  # what a product costs that is looked up in a list, against one in a run of them
_FLAT = 0.05  # a line search ends where the slope is this share of the first
_JITTER, _EPSILON = 1e-12, 2e-15  # as in `elimination` and `inner`


class Classes(NamedTuple):
    by_control: np.ndarray  # (k, C) the incidence
    starts: np.ndarray  # (C + 1,) where each class's part of the next two begins
    controls: np.ndarray  # those that it adds to, in order
    entries: np.ndarray  # what it adds


class Cells(NamedTuple):
    """(n, k) arrays. A cell asks for the total ``value - ridge * m + aim * exp(-give * m)``."""

    multiplier: np.ndarray
    value: np.ndarray
    ridge: np.ndarray
    aim: np.ndarray
    give: np.ndarray
    free: np.ndarray
    allowed: np.ndarray  # the residual that will do
    unit: np.ndarray


class Room(NamedTuple):
    """To work in."""

    logs: np.ndarray  # (C,)
    weights: np.ndarray  # (C,)
    change: np.ndarray  # (C,) of the logs, along the step
    totals: np.ndarray  # (k,)
    gradient: np.ndarray  # (k,)
    step: np.ndarray  # (k,)
    hessian: np.ndarray  # (k, k)

    @classmethod
    def of(cls, controls: int, classes: int) -> Room:
        logs, weights, change = np.empty((3, classes))
        totals, gradient, step = np.empty((3, controls))
        return cls(logs, weights, change, totals, gradient, step, np.empty((controls, controls)))


@fast_kernel
def settle(
    offered: np.ndarray,
    parent: np.ndarray,
    log_size: np.ndarray,
    classes: Classes,
    cells: Cells,
    lowering: int,
    patience: float,
    room: Room,
) -> None:
    """Solve the zones where some residual is ``patience`` times what will do.

    ``offered`` is (parents, C). ``lowering`` is a control that every class adds to, or -1.
    """
    for zone in range(len(parent)):
        for c in range(len(room.logs)):
            room.logs[c] = offered[parent[zone], c] + log_size[zone]
        for k in range(len(room.step)):
            multiplier = cells.multiplier[zone, k]
            if abs(multiplier) * cells.give[zone, k] > _FARTHEST:
                multiplier *= _FARTHEST / (abs(multiplier) * cells.give[zone, k])
            room.step[k] = cells.multiplier[zone, k] = multiplier
        _set_change(classes, room)
        ceiling = max(log_size[zone], 0.0) + _HEADROOM
        for c in range(len(room.logs)):
            room.logs[c] += room.change[c]
        if not _brought_below(ceiling, lowering, zone, classes, cells, room):
            continue
        enough = patience
        for _ in range(_MOST_STEPS):
            if _residual(zone, classes, cells, room) <= enough:
                break
            enough = 1.0
            _set_hessian(zone, classes, cells, room)
            _solve(room)
            _set_change(classes, room)
            length = _best_length(ceiling, zone, cells, room)
            if not length > 0:
                break
            for k in range(len(room.step)):
                cells.multiplier[zone, k] += length * room.step[k]
            for c in range(len(room.logs)):
                room.logs[c] += length * room.change[c]


@inner_kernel
def _exp(log: float) -> float:
    """To 13 digits, between -64 and 64. Unlike the library's, this one runs on the processor's vectors."""
    small = max(log, _LEAST_LOG) / 256
    power = 1.0
    for term in range(12, 0, -1):
        power = 1 + small * power * (1 / term)
    for _ in range(8):
        power *= power
    return power


@inner_kernel
def _set_change(classes: Classes, room: Room) -> None:
    for c in range(len(room.change)):
        room.change[c] = 0
    for k in range(len(room.step)):
        step = room.step[k]
        for c in range(len(room.change)):
            room.change[c] += step * classes.by_control[k, c]


@inner_kernel
def _brought_below(ceiling: float, lowering: int, zone: int, classes: Classes, cells: Cells, room: Room) -> bool:
    """Lower one multiplier until no class is above the ceiling. False if that is needed and cannot be done."""
    too_high = 0
    for c in range(len(room.logs)):
        too_high += room.logs[c] > ceiling
    if not too_high:
        return True
    if lowering < 0 or not cells.free[zone, lowering]:
        return False
    drop = 0.0
    for c in range(len(room.logs)):
        drop = max(drop, (room.logs[c] - ceiling + _HEADROOM) / classes.by_control[lowering, c])
    if (drop - cells.multiplier[zone, lowering]) * cells.give[zone, lowering] > _FARTHEST:
        return False
    cells.multiplier[zone, lowering] -= drop
    for c in range(len(room.logs)):
        room.logs[c] -= drop * classes.by_control[lowering, c]
    return True


@inner_kernel
def _residual(zone: int, classes: Classes, cells: Cells, room: Room) -> float:
    """Set the weights, the totals and the gradient. Returns the largest residual over what will do."""
    for c in range(len(room.logs)):
        room.weights[c] = _exp(room.logs[c])
    precision = 1.0
    for k in range(len(room.totals)):
        precision = max(precision, abs(cells.multiplier[zone, k]) * cells.free[zone, k] / cells.unit[zone, k])
    worst = 0.0
    for k in range(len(room.totals)):
        total = 0.0
        for c in range(len(room.weights)):
            total += room.weights[c] * classes.by_control[k, c]
        multiplier = cells.multiplier[zone, k]
        relative = cells.aim[zone, k] * np.exp(-cells.give[zone, k] * multiplier)
        room.totals[k] = total
        room.gradient[k] = (total - cells.value[zone, k] + cells.ridge[zone, k] * multiplier - relative) * cells.free[
            zone, k
        ]
        worst = max(worst, abs(room.gradient[k]) / (cells.allowed[zone, k] + _EPSILON * precision * abs(total)))
    return worst


@inner_kernel
def _set_hessian(zone: int, classes: Classes, cells: Cells, room: Room) -> None:
    """The lower triangle. The step is set to what is added to its diagonal."""
    hessian = room.hessian
    alive = 0
    for c in range(len(room.weights)):
        alive += room.weights[c] > _NO_WEIGHT
    density = len(classes.entries) / classes.by_control.size
    if _SCATTERED * density**2 * alive > len(room.weights):
        _sum_all_classes(classes, room)
    else:
        _sum_living_classes(classes, room)
    for k in range(len(hessian)):
        give = cells.give[zone, k]
        asked = cells.aim[zone, k] * np.exp(-give * cells.multiplier[zone, k])
        if room.totals[k] > 2 * asked > 0:
            # The secant's slope, with which a loss that asks for far too little comes to the total in one step.
            asked = (room.totals[k] - asked) / np.log(room.totals[k] / asked)
        least = _JITTER * hessian[k, k] + _NO_WEIGHT / cells.unit[zone, k] ** 2
        room.step[k] = cells.ridge[zone, k] + give * asked + least if cells.free[zone, k] else 1e150


@inner_kernel
def _sum_all_classes(classes: Classes, room: Room) -> None:
    """On the processor's vectors, and two rows by two columns at a time, so that each load is used twice."""
    incidence, hessian = classes.by_control, room.hessian
    for second_row in range(len(hessian) - 1, -1, -2):
        row = max(second_row - 1, 0)
        for column in range(0, second_row + 1, 2):
            second_column = min(column + 1, second_row)
            upper_left = upper_right = lower_left = lower_right = 0.0
            for c in range(len(room.weights)):
                upper, lower = room.weights[c] * incidence[row, c], room.weights[c] * incidence[second_row, c]
                upper_left += upper * incidence[column, c]
                upper_right += upper * incidence[second_column, c]
                lower_left += lower * incidence[column, c]
                lower_right += lower * incidence[second_column, c]
            hessian[row, column], hessian[row, second_column] = upper_left, upper_right
            hessian[second_row, column], hessian[second_row, second_column] = lower_left, lower_right


@inner_kernel
def _sum_living_classes(classes: Classes, room: Room) -> None:
    hessian = room.hessian
    for i in range(len(hessian)):
        for j in range(i + 1):
            hessian[i, j] = 0
    for c in range(len(room.weights)):
        if room.weights[c] > _NO_WEIGHT:
            first = classes.starts[c]
            for a in range(first, classes.starts[c + 1]):
                i, weighted = classes.controls[a], room.weights[c] * classes.entries[a]
                for b in range(first, a + np.uint64(1)):
                    hessian[i, classes.controls[b]] += weighted * classes.entries[b]


@inner_kernel
def _solve(room: Room) -> None:
    """Gaussian elimination from the last row up, as in `kernels`. The gradient is used up."""
    hessian, gradient, step = room.hessian, room.gradient, room.step
    for k in range(len(step) - 1, -1, -1):
        hessian[k, k] = max(hessian[k, k], 0.0) + step[k]
        for i in range(k):
            factor = hessian[k, i] / hessian[k, k]
            gradient[i] -= factor * gradient[k]
            for j in range(i + 1):
                hessian[i, j] -= factor * hessian[k, j]
    for k in range(len(step)):
        total = gradient[k]
        for j in range(k):
            total += hessian[k, j] * step[j]
        step[k] = -total / hessian[k, k]


@inner_kernel
def _best_length(ceiling: float, zone: int, cells: Cells, room: Room) -> float:
    """Where the slope along the step is about zero: the terms that rise balance those that fall."""
    steepest = 1e-9  # the inverse of the longest step
    for c in range(len(room.logs)):
        steepest = max(steepest, room.change[c] / max(ceiling - room.logs[c], 1.0))
    for k in range(len(room.step)):
        give = cells.give[zone, k]
        steepest = max(steepest, -give * room.step[k] / max(_FARTHEST + give * cells.multiplier[zone, k], 1.0))
    low, high = 0.0, 1 / steepest
    length, first_slope = 0.0, 0.0
    for trial in range(_MOST_TRIALS):
        rising, falling, rising_growth, falling_growth = _slopes(length, zone, cells, room)
        slope = rising - falling
        if not trial:
            first_slope, length = slope, min(1.0, high)
            if slope >= 0:
                return 0.0
            continue
        if abs(slope) <= -_FLAT * first_slope:
            return length
        if slope < 0:
            low = length
        else:
            high = length
        if low >= high:
            break
        # Newton's step on the log of their ratio, which is exact for one term of each kind.
        length -= np.log(rising / falling) / (rising_growth / rising + falling_growth / falling)
        if not low < length < high:
            length = (low + high) / 2
    return low


@inner_kernel
def _slopes(length: float, zone: int, cells: Cells, room: Room) -> tuple[float, float, float, float]:
    """Of the terms that rise along the step and of those that fall; and the curvature of each."""
    rising = falling = 1e-300
    rising_growth = falling_growth = 0.0
    for c in range(len(room.logs)):
        weight = _exp(room.logs[c] + length * room.change[c])
        up, down = max(room.change[c], 0.0), max(-room.change[c], 0.0)
        rising += weight * up
        falling += weight * down
        rising_growth += weight * up * up
        falling_growth += weight * down * down
    for k in range(len(room.step)):
        step, give, ridge = room.step[k], cells.give[zone, k], cells.ridge[zone, k]
        multiplier = cells.multiplier[zone, k] + length * step
        relative = cells.aim[zone, k] * np.exp(-give * multiplier)
        slope = -step * (cells.value[zone, k] - ridge * multiplier + relative)
        if slope > 0:
            rising += slope
            rising_growth += step * step * (ridge + give * relative)
        else:
            falling -= slope
            falling_growth += step * step * (ridge + give * relative)
    return rising, falling, rising_growth, falling_growth
