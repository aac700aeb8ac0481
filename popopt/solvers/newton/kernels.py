"""The compiled loops of the elimination. Zones are the last axis, so that each loop runs on many at once."""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import fast_kernel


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
