"""Households as a list of types, zone after zone: drawing such a list, and adding it up."""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import kernel
from popopt.rounding.streams import uniform

_EDGE = 1e-4  # keeps the first point off the ends, where a weight of 1 less a rounding error would be passed over


@kernel
def draw(weights: np.ndarray, sizes: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Each zone's households, by systematic sampling along the types. ``weights`` is (Z, T)."""
    kinds = np.empty(sizes.sum(), np.int32)
    filled = 0
    for zone in range(len(sizes)):
        row = weights[zone]
        end = filled + sizes[zone]
        total = 0.0
        for kind in range(len(row)):
            total += row[kind]
        spacing = total / max(sizes[zone], 1)
        point = spacing * (_EDGE + (1 - 2 * _EDGE) * uniform(seeds[zone], 0))
        running, heaviest = 0.0, 0
        for kind in range(len(row)):
            running += row[kind]
            if row[kind] > row[heaviest]:
                heaviest = kind
            while point < running and filled < end:
                kinds[filled] = kind
                filled += 1
                point += spacing
        # Rounding errors can put the last point beyond the end.
        while filled < end:
            kinds[filled] = heaviest
            filled += 1
    return kinds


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


def kinds_of(counts: np.ndarray) -> np.ndarray:
    """The list of types, by zone, that (T, Z) counts stand for."""
    zone, kind = np.nonzero(counts.T)
    return np.repeat(kind, counts[kind, zone]).astype(np.int32)
