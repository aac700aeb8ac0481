"""The compiled loops of the elimination. Areas are the last axis, so that each loop runs on many at once.

``rows`` is (k, columns, n). Its last k columns are a lower triangle, and those before belong to the levels above.
"""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import fast_kernel, lanes, tiles


def eliminate(rows: np.ndarray, diagonal: np.ndarray, for_parents: np.ndarray, parent: np.ndarray) -> None:
    """Add the (k, n) diagonal, eliminate the rows in place, and add the Schur complements to the parents' rows."""
    room = np.empty((len(rows) + 1, rows.shape[2]))
    _eliminate(rows, np.ascontiguousarray(diagonal), for_parents, parent.astype(np.uint32), room)


@fast_kernel
def _eliminate(
    rows: np.ndarray, diagonal: np.ndarray, for_parents: np.ndarray, parent: np.ndarray, room: np.ndarray
) -> None:
    count, columns, areas = rows.shape
    own, above = columns - count, columns - count - len(for_parents)  # the first column of each
    for tile in range(tiles(areas)):
        first_zone, width = lanes(tile, areas)
        zones = range(first_zone, first_zone + width)
        for k in range(count - 1, -1, -1):
            for z in zones:
                # In exact arithmetic no pivot is below what is added to it, so rounding may not take it there.
                rows[k, own + k, z] = max(rows[k, own + k, z], 0.0) + diagonal[k, z]
            for i in range(k):
                for z in zones:
                    room[i, z] = rows[k, own + i, z] / rows[k, own + k, z]
                for column in range(own + i + 1):
                    for z in zones:
                        rows[i, column, z] -= room[i, z] * rows[k, column, z]
        for j in range(len(for_parents)):
            for k in range(count):
                for z in zones:
                    room[k, z] = rows[k, above + j, z] / rows[k, own + k, z]
            for column in range(above + j + 1):
                for z in zones:
                    room[count, z] = room[0, z] * rows[0, column, z]
                for k in range(1, count):
                    for z in zones:
                        room[count, z] += room[k, z] * rows[k, column, z]
                for z in zones:
                    for_parents[j, column, parent[z]] -= room[count, z]


@fast_kernel
def substitute(rows: np.ndarray, answer: np.ndarray) -> None:
    """Solve for the last k rows of ``answer``. They hold the right-hand sides at first, and those above hold answers."""
    count, columns, areas = rows.shape
    start, first = len(answer) - count, columns - len(answer)
    for tile in range(tiles(areas)):
        first_zone, width = lanes(tile, areas)
        zones = range(first_zone, first_zone + width)
        for column in range(answer.shape[1]):
            for k in range(start, len(answer)):
                for j in range(k):
                    for z in zones:
                        answer[k, column, z] += rows[k - start, first + j, z] * answer[j, column, z]
                for z in zones:
                    answer[k, column, z] /= -rows[k - start, first + k, z]
