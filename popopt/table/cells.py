"""A table as the list of cells that its margins can tell apart, and the way back to the whole table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.row_keys import distinct_rows


@dataclass(frozen=True, eq=False)
class Margin:
    """A margin of an array: its sums over all axes but ``axes``. NaN leaves a cell unspecified.

    ``groups`` maps an axis to the group (0, 1, ...) of each position on it, such as each zone's municipality. The
    margin then has one position for each group.
    """

    axes: int | Sequence[int]
    values: Any
    groups: Mapping[int, Sequence[int]] = field(default_factory=dict)


@dataclass(frozen=True)
class Listed:
    """A margin of the list: each cell's position in it, and its values. The last value, NaN, is for no position."""

    name: str
    position: np.ndarray
    values: np.ndarray
    index: Callable[[], pd.Index]  # the labels of the values, but for the last


@dataclass(frozen=True)
class CellList:
    start: np.ndarray
    margins: list[Listed]
    part: np.ndarray  # cells of different parts share no target
    scaled: Callable[[np.ndarray], Any]  # the whole table, given a factor for each cell of the list


def checked(values: Any, what: str, allow_empty: bool) -> np.ndarray:
    values = np.asarray(values)
    values = (
        values if values.dtype.kind in "iuf" else labels.numbers(pd.Series(values.ravel()), what).reshape(values.shape)
    )
    seen = values[~np.isnan(values)] if allow_empty else values
    if seen.size and not (seen.min() >= 0 and np.isfinite(seen.max())):
        raise InputError(f"{what} has negative{'' if allow_empty else ', empty'} or infinite values. Correct them.")
    return values


def from_array(seed: Any, margins: Sequence[Margin]) -> CellList:
    axes_of = [np.atleast_1d(margin.axes).astype(int).tolist() for margin in margins]
    values = [checked(margin.values, f"margin {number}", True).astype(float) for number, margin in enumerate(margins)]
    if seed is None:
        lengths = {
            a: len(m.groups[a]) if a in m.groups else n
            for m, own, v in zip(margins, axes_of, values, strict=True)
            for a, n in zip(own, v.shape, strict=False)
        }
        seed = np.ones([lengths.get(axis, 1) for axis in range(max(lengths, default=0) + 1)])
    seed = checked(seed, "the starting table", False)
    # An axis is kept only as finely as some margin sees it.
    classes = []
    for axis, length in enumerate(seed.shape):
        views = [
            np.asarray(m.groups.get(axis, np.arange(length)))
            for m, own in zip(margins, axes_of, strict=True)
            if axis in own
        ]
        if any(view.shape != (length,) for view in views):
            raise InputError(f"the groups of axis {axis} must have its length, {length}.")
        classes.append(distinct_rows(np.zeros(length, int), *views))
    small = seed
    for axis in sorted(range(seed.ndim), key=lambda axis: len(classes[axis][0]) / seed.shape[axis]):
        small = _sum_classes(small, axis, classes[axis][1])
    kept, listed, common = np.flatnonzero(small), [], np.zeros([1] * seed.ndim, int)

    def spread(margin: Margin, axis: int) -> np.ndarray:
        view = np.asarray(margin.groups.get(axis, np.arange(seed.shape[axis])))[classes[axis][0]]
        return view.reshape([-1 if other == axis else 1 for other in range(seed.ndim)])

    for number, (margin, own, value) in enumerate(zip(margins, axes_of, values, strict=True)):
        known = len(set(own)) == len(own) and all(0 <= axis < seed.ndim for axis in own)
        shape = tuple(int(spread(margin, axis).max()) + 1 for axis in own) if known else None
        if value.shape != shape:
            raise InputError(
                f"margin {number} has the shape {value.shape}, which axes {own} of a {seed.shape} table do not."
            )
        position = np.zeros([1] * seed.ndim, int)
        for axis, length in zip(own, value.shape, strict=True):
            position = position * length + spread(margin, axis)

        def index(shape: tuple[int, ...] = value.shape) -> pd.Index:
            return pd.MultiIndex.from_product([range(length) for length in shape or (1,)])

        listed.append(
            Listed(
                f"axes {', '.join(map(str, own))}",
                np.broadcast_to(position, small.shape).ravel()[kept],
                np.append(value, np.nan),
                index,
            )
        )
    for axis in set.intersection(*map(set, axes_of)):
        coarsest = min((spread(margin, axis) for margin in margins), key=np.max)
        if all(
            len(set(zip(spread(m, axis).flat, coarsest.flat, strict=True))) == len(set(spread(m, axis).flat))
            for m in margins
        ):
            common = common * (coarsest.max() + 1) + coarsest

    def scaled(factor: np.ndarray) -> np.ndarray:
        full = np.zeros(small.shape)
        full.reshape(-1)[kept] = factor
        for axis, (first, inverse) in enumerate(classes):
            if len(first) > 1 and not np.array_equal(inverse, np.arange(len(inverse))):
                full = full.take(inverse, axis)
        return seed * full

    return CellList(
        small.ravel()[kept].astype(float), listed, np.broadcast_to(common, small.shape).ravel()[kept], scaled
    )


def _sum_classes(table: np.ndarray, axis: int, inverse: np.ndarray) -> np.ndarray:
    if np.array_equal(inverse, np.arange(len(inverse))):
        return table
    # As a product with a matrix of zeros and ones, the sum is as quick along any axis.
    member = np.eye(inverse.max() + 1)[inverse] if inverse.max() < 16 else None
    if member is not None and axis == table.ndim - 1:
        return (table.reshape(-1, len(inverse)) @ member).reshape(*table.shape[:-1], -1)
    rest = np.moveaxis(table, axis, 0)
    summed = np.zeros((inverse.max() + 1, *rest.shape[1:]))
    for position, group in enumerate(inverse):
        summed[group] += rest[position]
    return np.moveaxis(summed, 0, axis)
