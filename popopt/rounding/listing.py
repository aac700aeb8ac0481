"""Households as a list of types, zone after zone."""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import fast_kernel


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
