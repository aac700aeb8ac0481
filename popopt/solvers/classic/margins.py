"""Scale weights to one column of totals after another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from popopt.compile.arrays import Compiled, Level
from popopt.compiled_code import fast_kernel

# Scaling to a true zero could not be undone by the next control, so zero is approached this closely.
NEARLY_ZERO = 1e-12


@dataclass(frozen=True, eq=False)
class Margins:
    """Columns to scale to. Each block has (T, K) incidence and (Z, K) positions in ``values``."""

    incidence: Sequence[np.ndarray]
    slots: Sequence[np.ndarray]
    values: np.ndarray  # NaN where there is nothing to scale to

    @classmethod
    def of(cls, compiled: Compiled, controls: Sequence[int] | np.ndarray) -> Margins:
        """These controls, in the order in which they were declared."""
        order = sorted(controls, key=lambda k: compiled.controls[k].order)
        values = np.where(np.isin(compiled.cells.control, order), compiled.cells.value, np.nan)
        return cls(
            [b.incidence[:, order] for b in compiled.blocks],
            [compiled.slots[b.zones][:, order] for b in compiled.blocks],
            values,
        )

    @classmethod
    def by_area(cls, compiled: Compiled, level: Level, incidence: list[np.ndarray], values: np.ndarray) -> Margins:
        """Classes of a method's own, with (areas, classes) values."""
        positions = np.arange(values.size).reshape(values.shape)
        return cls(incidence, [positions[level.area_of_zone[b.zones]] for b in compiled.blocks], values.ravel())

    def __add__(self, other: Margins) -> Margins:
        return Margins(
            [np.hstack(pair) for pair in zip(self.incidence, other.incidence, strict=True)],
            [
                np.hstack([mine, theirs + len(self.values)])
                for mine, theirs in zip(self.slots, other.slots, strict=True)
            ],
            np.append(self.values, other.values),
        )

    @cached_property
    def _flat(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The nonzero entries by column, each with where its row of weights and its block's zones begin."""
        parts, offset, zone = [], 0, 0
        for incidence, slots in zip(self.incidence, self.slots, strict=True):
            column, row = np.nonzero(incidence.T)
            places = np.column_stack([offset + row * len(slots), np.full((len(row), 2), (zone, len(slots)))])
            parts.append((column, incidence[row, column].astype(float), places))
            offset, zone = offset + len(incidence) * len(slots), zone + len(slots)
        column, amount, places = map(np.concatenate, zip(*parts, strict=True))
        order, slots = np.argsort(column, kind="stable"), np.ascontiguousarray(np.vstack(self.slots).T)
        return np.searchsorted(column[order], np.arange(len(slots) + 1)), amount[order], places[order], slots

    def sweep(self, x: Grid) -> None:
        values = np.nan_to_num(np.maximum(self.values, NEARLY_ZERO))
        _sweep(x.flat, *self._flat, values, np.zeros(len(values)), True, np.zeros(self._flat[-1].shape[1]))

    def totals(self, x: Grid) -> np.ndarray:
        totals = np.zeros(len(self.values))
        _sweep(x.flat, *self._flat, self.values, totals, False, np.zeros(self._flat[-1].shape[1]))
        return totals

    def error(self, totals: np.ndarray) -> float:
        return float(np.nanmax(np.abs(totals - self.values) / np.maximum(self.values, 1), initial=0))

    def delta(self, totals: np.ndarray) -> float:
        """PopGen's measure: the mean relative miss of the targets that are not (nearly) zero."""
        positive = self.values > 0.01
        return float(np.mean(np.abs(totals - self.values)[positive] / self.values[positive])) if positive.any() else 0.0


class Grid:
    """Each block's (rows, Z) weights, as views of one array."""

    def __init__(self, matrices: Sequence[np.ndarray]) -> None:
        self.flat = np.concatenate([matrix.ravel() for matrix in matrices])
        parts = np.split(self.flat, np.cumsum([matrix.size for matrix in matrices])[:-1])
        self.blocks = [part.reshape(matrix.shape) for part, matrix in zip(parts, matrices, strict=True)]


@fast_kernel
def _sweep(
    x: np.ndarray, starts: np.ndarray, amount: np.ndarray, places: np.ndarray, slots: np.ndarray,
    values: np.ndarray, totals: np.ndarray, scale: bool, by_zone: np.ndarray,
) -> None:  # fmt: skip
    """Add up each column's totals in turn, and with ``scale`` multiply its records by value over total.

    ``by_zone`` is room to work in.
    """
    for column in range(len(slots)):
        by_zone[:] = 0
        for entry in range(starts[column], starts[column + 1]):
            start, zone, zones = places[entry]
            row, out = x[start : start + zones], by_zone[zone : zone + zones]
            for z in range(zones):
                out[z] += amount[entry] * row[z]
        for z in range(len(by_zone)):
            totals[slots[column, z]] += by_zone[z]
        if not scale:
            continue
        for z in range(len(by_zone)):
            cell = slots[column, z]
            by_zone[z] = values[cell] / totals[cell] if values[cell] > 0 and totals[cell] > 0 else 1
        for entry in range(starts[column], starts[column + 1]):
            start, zone, zones = places[entry]
            row, factor = x[start : start + zones], by_zone[zone : zone + zones]
            for z in range(zones):
                row[z] = max(row[z] * factor[z], min(row[z], 1e-100))
