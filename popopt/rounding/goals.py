"""The totals that whole households should have: those that the fit shows to be within reach."""

from __future__ import annotations

import numpy as np

from popopt.compile.arrays import Cells
from popopt.rounding.area import WHOLE

_FAR = 1e30  # stands for no limit, and stays finite in single precision


def reachable(cells: Cells, fitted: np.ndarray, scale: np.ndarray, least_miss: bool) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest total that each cell should end with.

    A target that was met stays met. Any other total may go to a neighbouring whole number. In a fit of least
    miss it may go further, short of crossing its target: by complementary slackness that leaves the weighted
    miss as it is, and it frees the search of a needless constraint.
    """
    met, counts = cells.miss(fitted) < WHOLE * scale, scale == 1
    start, end = cells.value - cells.margin, cells.value + cells.margin
    start, end = np.where(counts, np.ceil(start - 1e-9), start), np.where(counts, np.floor(end + 1e-9), end)
    # A numeric sum cannot be hit exactly. A twentieth of one record's amount is near enough.
    low = np.where(counts, np.floor(fitted + WHOLE), fitted - scale / 20)
    high = np.where(counts, np.ceil(fitted - WHOLE), fitted + scale / 20)
    slack = np.where(met, cells.margin > 0, least_miss) * scale * np.ceil(np.sqrt(np.abs(fitted) / scale) / 4 + WHOLE)
    inside = met & (end - start >= np.where(counts, 0, scale / 10))
    lowest, highest = (
        np.where(fitted > end, np.minimum(end, low), -_FAR),
        np.where(fitted < start, np.maximum(start, high), _FAR),
    )
    low, high = (
        np.maximum(low - slack, np.where(inside, start, lowest)),
        np.minimum(high + slack, np.where(inside, end, highest)),
    )
    return np.where(cells.specified, low, -_FAR), np.where(cells.specified, high, _FAR)


def declared(cells: Cells, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The targets themselves, whether within reach or not."""
    margin = np.maximum(cells.margin, np.where(scale == 1, 0, scale / 20))
    return np.nan_to_num(cells.value - margin, nan=-_FAR), np.nan_to_num(cells.value + margin, nan=_FAR)


def costs(cells: Cells, scale: np.ndarray) -> np.ndarray:
    """What a unit of miss costs. A hard target outweighs all others, and a numeric sum counts in typical records."""
    soft = np.where(cells.specified & ~cells.hard, cells.importance, 0)
    soft = np.minimum(soft / (soft[soft > 0].min(initial=np.inf) if soft.any() else 1), 1e4)
    return np.where(cells.hard, 30 * soft.max(initial=1), soft) / scale
