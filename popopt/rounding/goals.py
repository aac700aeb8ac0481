"""The totals that whole households should have: those that the fit shows to be within reach."""

from __future__ import annotations

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.compile.cells import Cells
from popopt.rounding.area import nearness

_FAR = 1e30  # stands for no limit, and stays finite in single precision
_SLIVER = 0.05
_PARTS = 20  # a numeric sum cannot be hit exactly: a twentieth of one record's amount is near enough


def grain(cells: Cells, scale: np.ndarray) -> np.ndarray:
    """How near whole households can be asked to come to a total. A median of an odd number is off by half a record."""
    of_a_sum = np.where(scale == 1, 0, scale / _PARTS)
    return np.where(cells.extent > 0, np.maximum(of_a_sum, 0.501 * np.minimum(scale, 1)), of_a_sum)


def _interval(cells: Cells, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The target's. One side of a ratio has a sliver to spare, for the last digits of the search's single precision."""
    spare = 1e-3 * scale * (cells.extent > 0)
    return np.maximum(cells.low - spare, -_FAR), np.minimum(cells.high + spare, _FAR)


def reachable(cells: Cells, fitted: np.ndarray, scale: np.ndarray, least_miss: bool) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest total that each cell should end with.

    A target that was met stays met. Any other total may go to a neighbouring whole number. In a fit of least
    miss it may go further, short of crossing its target: by complementary slackness that leaves the weighted
    miss as it is, and it frees the search of a needless constraint.
    """
    near = nearness(fitted / scale)
    # Beside a conflict, a relative loss that comes first is left with a sliver of a miss where none is needed.
    is_sliver = (cells.relative_priority > 0) & (np.abs(fitted - cells.value) < _SLIVER * scale)
    fitted = np.where(is_sliver, cells.value, fitted)
    met = cells.miss(fitted) < near * scale
    counts = scale == 1
    near_enough = grain(cells, scale)
    start, end = _interval(cells, scale)
    start = np.where(counts, np.ceil(start - 1e-9), start)
    end = np.where(counts, np.floor(end + 1e-9), end)
    low = np.where(counts, np.floor(fitted + near), fitted - near_enough)
    high = np.where(counts, np.ceil(fitted - near), fitted + near_enough)

    # Where a total is free to move, let it: by a quarter of the standard error of a random draw.
    is_free = np.where(met, cells.high > cells.low, least_miss)
    slack = is_free * scale * np.ceil(np.sqrt(np.abs(fitted) / scale) / 4 + near)
    stays_inside = met & (end - start >= 2 * near_enough)
    lowest = np.where(fitted > end, np.minimum(end, low), -_FAR)
    highest = np.where(fitted < start, np.maximum(start, high), _FAR)
    low = np.maximum(low - slack, np.where(stays_inside, start, lowest))
    high = np.minimum(high + slack, np.where(stays_inside, end, highest))
    return np.where(cells.specified, low, -_FAR), np.where(cells.specified, high, _FAR)


def firm(cells: Cells, fitted: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The cells whose target can hold, or comes first. Any other goal is to stay near a total that misses anyway."""
    is_met = cells.miss(fitted) < nearness(fitted / scale) * scale
    is_possible = (scale != 1) | (cells.miss(np.round(cells.value)) == 0)
    return cells.hard | (cells.specified & is_possible & (is_met | (cells.relative_priority > 0)))


def nearest(cells: Cells, scale: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A range of totals, narrowed to the end that is nearest to a whole target whose relative loss comes first."""
    narrows = (cells.relative_priority > 0) & (scale == 1) & (cells.value == np.round(cells.value))
    end = np.clip(cells.value, low, high)
    return np.where(narrows, end, low), np.where(narrows, end, high)


def declared(cells: Cells, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The targets themselves, whether within reach or not."""
    low, high = _interval(cells, scale)
    spare = np.maximum(grain(cells, scale) - cells.margin, 0) * (cells.side == 0)
    return np.nan_to_num(low - spare, nan=-_FAR), np.nan_to_num(high + spare, nan=_FAR)


def costs(cells: Cells, scale: np.ndarray) -> np.ndarray:
    """What a unit of miss costs. A hard target outweighs all others, and a numeric sum counts in typical records."""
    soft = np.where(cells.specified & ~cells.hard, cells.importance, 0)
    if soft.any():
        soft = np.minimum(soft / soft[soft > 0].min(), 1e4)  # the search adds costs in single precision
    return np.where(cells.hard, 30 * soft.max(initial=1), soft) / scale


def scales(compiled: Compiled) -> np.ndarray:
    """1 for controls that count in small whole numbers, and otherwise the size of a typical entry."""
    sizes = compiled.control_scales
    whole = np.ones(len(sizes), bool)
    if compiled.incidence.dtype.kind == "f":
        whole = np.array([(column == np.round(column)).all() for column in compiled.incidence.T])
    whole[[ratio.control for ratio in compiled.varying_ratios]] = False
    return np.where(whole & (sizes < 10), 1, np.nextafter(sizes, np.inf))
