"""The compiled loops of the elimination. Areas are the last axis, so that each loop runs on many at once.

``rows`` is (k, columns, n). Its last k columns are a lower triangle, and those before belong to the levels above.
"""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import fast_kernel, lanes, tiles


def eliminate(rows: np.ndarray, diagonal: np.ndarray, for_parents: np.ndarray, parent: np.ndarray) -> None:
    """Add the (k, n) diagonal, eliminate the rows in place, and add the Schur complements to the parents' rows.

    Those have the parents as their first axis.
    """
    room = np.empty((len(rows) + rows.shape[1], rows.shape[2]))
    _eliminate(rows, np.ascontiguousarray(diagonal), for_parents, parent.astype(np.uint32), room)


@fast_kernel
def _eliminate(
    rows: np.ndarray, diagonal: np.ndarray, for_parents: np.ndarray, parent: np.ndarray, room: np.ndarray
) -> None:
    count, columns, areas = rows.shape
    own, above = columns - count, columns - count - for_parents.shape[1]  # the first column of each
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
        for j in range(for_parents.shape[1]):
            for k in range(count):
                for z in zones:
                    room[k, z] = rows[k, above + j, z] / rows[k, own + k, z]
            for column in range(above + j + 1):
                for z in zones:
                    room[count + column, z] = room[0, z] * rows[0, column, z]
                for k in range(1, count):
                    for z in zones:
                        room[count + column, z] += room[k, z] * rows[k, column, z]
            for z in zones:
                area = parent[z]
                for column in range(above + j + 1):
                    for_parents[area, j, column] -= room[np.uint64(count + column), z]


@fast_kernel
def substitute(rows: np.ndarray, own: np.ndarray, cells: np.ndarray, answer: np.ndarray, room: np.ndarray) -> None:
    """Solve for a level's cells in the (columns, cells) answer, which has those of the levels above.

    ``own`` is (k, columns, n), and holds the right-hand sides. ``room`` is (n,).
    """
    count, width, areas = rows.shape
    start, first = len(cells) - count, width - len(cells)
    for column in range(len(answer)):
        for j in range(len(cells)):
            if j < start:
                for z in range(areas):
                    room[z] = answer[column, cells[j, z]]
            else:
                for z in range(areas):
                    room[z] = -own[j - start, column, z] / rows[j - start, first + j, z]
                    answer[column, cells[j, z]] = room[z]
            for k in range(max(j + 1 - start, 0), count):
                for z in range(areas):
                    own[k, column, z] += rows[k, first + j, z] * room[z]
