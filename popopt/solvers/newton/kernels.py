"""The compiled loops of the Newton solver. Zones are the last axis, so that each loop runs on many at once."""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import fast_kernel


@fast_kernel
def list_pairs(incidence: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair j <= i of controls, the types that add to both and ``a[t, i] * a[t, j]``, padded to fours."""
    types, controls = incidence.shape
    nonzero, counts = np.empty((types, controls), np.int32), np.zeros(types, np.int64)
    ends = np.zeros(controls * controls + 1, np.int64)
    for t in range(types):
        for k in range(controls):
            nonzero[t, counts[t]] = k
            counts[t] += incidence[t, k] != 0
        for a in range(counts[t]):
            for b in range(a + 1):
                ends[nonzero[t, a] * controls + nonzero[t, b] + 1] += 1
    starts = np.cumsum((ends + 3) // 4 * 4)
    rows, products, filled = np.zeros(starts[-1], np.uint32), np.zeros(starts[-1]), starts.copy()
    for t in range(types):
        for a in range(counts[t]):
            for b in range(a + 1):
                i, j = nonzero[t, a], nonzero[t, b]
                place = filled[i * controls + j]
                rows[place], products[place], filled[i * controls + j] = t, incidence[t, i] * incidence[t, j], place + 1
    return starts, rows, products


@fast_kernel
def sum_pairs(
    pairs: np.ndarray, first: int, starts: np.ndarray, rows: np.ndarray, products: np.ndarray, slope: np.ndarray
) -> None:
    """Set ``pairs[i, j, first + z]`` to the sum over t of ``slope[t, z] * a[t, i] * a[t, j]``."""
    controls, out = len(pairs), np.empty(slope.shape[1])
    for i in range(controls):
        for j in range(i + 1):
            out[:] = 0
            # Four types at a time, to load and store the sums a quarter as often.
            for n in range(starts[i * controls + j], starts[i * controls + j + 1], 4):
                a, b, c, d = rows[n], rows[n + 1], rows[n + 2], rows[n + 3]
                p, q, r, s = products[n], products[n + 1], products[n + 2], products[n + 3]
                for z in range(len(out)):
                    out[z] += p * slope[a, z] + q * slope[b, z] + r * slope[c, z] + s * slope[d, z]
            pairs[i, j, first : first + len(out)] = out


@fast_kernel
def _subtract(out: np.ndarray, factor: np.ndarray, row: np.ndarray) -> None:
    for z in range(len(out)):
        out[z] -= factor[z] * row[z]


@fast_kernel
def eliminate(matrix: np.ndarray, border: np.ndarray, least: np.ndarray) -> None:
    """Gaussian elimination of the last ``len(least)`` rows of (k, k, n) lower triangles, in place.

    In exact arithmetic no pivot is below what was added to its diagonal, so rounding may not take it there.
    """
    size, factor = len(matrix), np.empty(matrix.shape[2])
    for k in range(size - 1, size - len(least) - 1, -1):
        pivot, floor = matrix[k, k], least[k - size + len(least)]
        for z in range(len(pivot)):
            pivot[z] = max(pivot[z], floor[z])
        for i in range(k):
            entry = matrix[k, i]
            for z in range(len(pivot)):
                factor[z] = entry[z] / pivot[z]
            for j in range(i + 1):
                _subtract(matrix[i, j], factor, matrix[k, j])
            for column in range(border.shape[1]):
                _subtract(border[i, column], factor, border[k, column])


@fast_kernel
def substitute(matrix: np.ndarray, answer: np.ndarray, start: int) -> None:
    """Solve for the eliminated rows. They hold the right-hand sides at first, and the rows above hold answers."""
    for k in range(start, len(matrix)):
        for column in range(answer.shape[1]):
            out, pivot = answer[k, column], matrix[k, k]
            for z in range(len(out)):
                out[z] = -out[z]
            for j in range(k):
                _subtract(out, matrix[k, j], answer[j, column])
            for z in range(len(out)):
                out[z] /= pivot[z]
