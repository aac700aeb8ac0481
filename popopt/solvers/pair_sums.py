"""The compiled loops for each zone's Hessian: ``H[i, j] = sum over types t of slope[t] * a[t, i] * a[t, j]``.

A type counts towards few controls, so the products that are not zero are listed once, by pair of controls.
"""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import fast_kernel


@fast_kernel
def list_pairs(incidence: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair j <= i of controls: where its list starts, the types that add to both, and their products.

    Each list is padded with zeros to a multiple of four.
    """
    types, controls = incidence.shape
    nonzero = np.empty((types, controls), np.int32)  # the controls of each type come first in its row
    counts = np.zeros(types, np.int64)
    lengths = np.zeros(controls * controls + 1, np.int64)
    for t in range(types):
        for k in range(controls):
            nonzero[t, counts[t]] = k
            counts[t] += incidence[t, k] != 0
        for a in range(counts[t]):
            for b in range(a + 1):
                lengths[nonzero[t, a] * controls + nonzero[t, b] + 1] += 1
    starts = np.cumsum((lengths + 3) // 4 * 4)
    rows = np.zeros(starts[-1], np.uint32)
    products = np.zeros(starts[-1])
    filled = starts.copy()
    for t in range(types):
        for a in range(counts[t]):
            for b in range(a + 1):
                i, j = nonzero[t, a], nonzero[t, b]
                place = filled[i * controls + j]
                rows[place] = t
                products[place] = incidence[t, i] * incidence[t, j]
                filled[i * controls + j] = place + 1
    return starts, rows, products


@fast_kernel
def sum_pairs(
    hessian: np.ndarray, first: int, starts: np.ndarray, rows: np.ndarray, products: np.ndarray, slope: np.ndarray
) -> None:
    """Set the lower triangles ``hessian[:, :, first + z]`` for the zones z of ``slope``, which is (types, zones)."""
    controls = len(hessian)
    out = np.empty(slope.shape[1])
    for i in range(controls):
        for j in range(i + 1):
            out[:] = 0
            # Four types at a time, to load and store the sums a quarter as often.
            for n in range(starts[i * controls + j], starts[i * controls + j + 1], 4):
                a, b, c, d = rows[n], rows[n + 1], rows[n + 2], rows[n + 3]
                p, q, r, s = products[n], products[n + 1], products[n + 2], products[n + 3]
                for z in range(len(out)):
                    out[z] += p * slope[a, z] + q * slope[b, z] + r * slope[c, z] + s * slope[d, z]
            hessian[i, j, first : first + len(out)] = out
