"""Households as a list of types, zone after zone: drawing such a list, and adding it up."""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import as_int, fast_kernel
from popopt.rounding.streams import uniform

_EDGE = 1e-4  # keeps the first point off the ends, where a weight of 1 less a rounding error would be passed over


def draw(weights: np.ndarray, sizes: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Each zone's households, by systematic sampling along the types. ``weights`` is (Z, T)."""
    kinds = np.empty(sizes.sum(), np.int32)
    _draw(kinds, weights, sizes, seeds)
    return kinds


@fast_kernel
def _draw(kinds: np.ndarray, weights: np.ndarray, sizes: np.ndarray, seeds: np.ndarray) -> None:
    filled = 0
    for zone in range(len(sizes)):
        end = filled + sizes[zone]
        total = 0.0
        for kind in range(weights.shape[1]):
            total += weights[zone, kind]
        spacing = total / max(sizes[zone], 1)
        point = spacing * (_EDGE + (1 - 2 * _EDGE) * uniform(seeds[zone], as_int(0)))
        running, heaviest = 0.0, 0
        for kind in range(weights.shape[1]):
            running += weights[zone, kind]
            if weights[zone, kind] > weights[zone, heaviest]:
                heaviest = kind
            while point < running and filled < end:
                kinds[filled] = kind
                filled += 1
                point += spacing
        # Rounding errors can put the last point beyond the end.
        while filled < end:
            kinds[filled] = heaviest
            filled += 1


def zone_totals(kinds: np.ndarray, starts: np.ndarray, incidence: np.ndarray) -> np.ndarray:
    """(Z, K) totals of a list of households."""
    totals = np.zeros((len(starts) - 1, incidence.shape[1]))
    _add_up(totals, kinds, starts, np.ascontiguousarray(incidence, float))
    return totals


@fast_kernel
def _add_up(totals: np.ndarray, kinds: np.ndarray, starts: np.ndarray, incidence: np.ndarray) -> None:
    for zone in range(len(totals)):
        for slot in range(starts[zone], starts[zone + 1]):
            kind = kinds[slot]
            for k in range(incidence.shape[1]):
                totals[zone, k] += incidence[kind, k]


def kinds_of(counts: np.ndarray) -> np.ndarray:
    """The list of types, by zone, that (T, Z) counts stand for."""
    zone, kind = np.nonzero(counts.T)
    return np.repeat(kind, counts[kind, zone]).astype(np.int32)
