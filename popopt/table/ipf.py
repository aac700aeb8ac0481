"""Iterative proportional fitting of a list of cells (Deming and Stephan, 1940)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from popopt.table.cells import Listed


def margin_totals(x: np.ndarray, margin: Listed) -> np.ndarray:
    return np.bincount(margin.position, x, len(margin.values))


def relative_misses(totals: np.ndarray, margin: Listed) -> np.ndarray:
    return np.nan_to_num(np.abs(totals - margin.values) / np.maximum(margin.values, 1e-6))


def ipf(start: np.ndarray, margins: Sequence[Listed], tolerance: float, sweeps: int) -> tuple[np.ndarray, list[float]]:
    """The cells, and the largest relative miss before the first sweep and after each."""
    x, errors = start.copy(), []
    for sweep in range(sweeps + 1):
        totals = [margin_totals(x, margin) for margin in margins]
        errors.append(max(relative_misses(own, margin).max() for own, margin in zip(totals, margins, strict=True)))
        if errors[-1] <= tolerance or sweep == sweeps:
            break
        for number, margin in enumerate(margins):
            now = margin_totals(x, margin) if number else totals[0]
            factor = np.divide(margin.values, now, out=np.ones(len(now)), where=(now > 0) & ~np.isnan(margin.values))
            x *= factor[margin.position]
    return x, errors
