"""A random walk that makes fractions whole, and keeps both their expectations and their margins.

Each margin cell has a slack between 0 and 1: how far its sum lies above the whole number below. As many variables as
there are margin cells form a basis, as in the simplex method; at first those are the slacks. Each further cell moves up
or down, and the basis with it, until one of them is whole. The chances of the two ways make the expected step zero.
With two margins everything ends whole. With more, some of the last basis may not.
"""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import inner_kernel, kernel

_TINY = 1e-9


@inner_kernel
def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    same = 0
    for margin in range(len(one)):
        same += one[margin] == other[margin]
    return same == len(one)


@kernel
def fly(fraction: np.ndarray, rows: np.ndarray, slack: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The (n,) fractions after the walk. ``rows`` is (n, margins): the margin cells that each adds to."""
    result, value, count = fraction.copy(), slack.copy(), len(slack)
    position = np.arange(len(result))  # of the cell that each entry of the result is of
    owner = np.full(count, -1)  # the cell at each place of the basis, or -1 for a slack
    effect = np.eye(count)  # of a unit more in a margin cell, on each place of the basis
    direction, moving = np.empty(count), np.empty(count, np.int64)
    for cell in range(len(result)):
        if cell + 1 < len(result) and _are_alike(rows[cell], rows[cell + 1]):
            # These two can trade with no effect on the basis, and the second takes what is left.
            both = result[cell] + result[cell + 1]
            whole = 0.0 if both < 1 else 1.0
            is_second_whole = random.random() * abs(both - 2 * whole) < abs(result[cell] - whole)
            result[cell], result[cell + 1] = whole, both - whole
            if is_second_whole:
                position[cell], position[cell + 1] = position[cell + 1], position[cell]
            continue
        direction[:] = 0
        for row in rows[cell]:
            own = effect[row]
            for place in range(count):
                direction[place] += own[place]

        # How far it can go each way, and which place would then be whole. One that is whole already stays so.
        up, down, stops_up, stops_down, stuck, movers = 1 - result[cell], result[cell], -1, -1, -1, 0
        for place in range(count):
            speed = abs(direction[place])
            if speed < _TINY:
                continue
            moving[movers], movers = place, movers + 1
            ahead = 1 - value[place] if direction[place] > 0 else value[place]
            if min(ahead, 1 - ahead) < _TINY and (stuck < 0 or speed > abs(direction[stuck])):
                stuck = place
            if ahead < up * speed:
                up, stops_up = ahead / speed, place
            if 1 - ahead < down * speed:
                down, stops_down = (1 - ahead) / speed, place
        if stuck >= 0:
            step, leaving = 0.0, stuck
        elif random.random() * (up + down) < down:
            step, leaving = up, stops_up
        else:
            step, leaving = -down, stops_down
        result[cell] += step
        for place in moving[:movers]:
            value[place] += step * direction[place]
        if leaving < 0:
            continue

        if owner[leaving] >= 0:
            result[owner[leaving]] = value[leaving]
        owner[leaving], value[leaving] = cell, result[cell]
        for row in range(count):
            if abs(effect[row, leaving]) > _TINY:
                factor = -effect[row, leaving] / direction[leaving]
                for place in moving[:movers]:
                    effect[row, place] += factor * direction[place]
                effect[row, leaving] = factor
    for place in range(count):
        if owner[place] >= 0:
            result[owner[place]] = value[place]
    by_cell = np.empty(len(result))
    for entry in range(len(result)):
        by_cell[position[entry]] = result[entry]
    return by_cell
