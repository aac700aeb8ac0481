"""The compiled loops of `by_classes`. Arrays are (classes, areas). ``first_child`` groups areas into siblings."""

from __future__ import annotations

import numpy as np

from popopt.compiled_code import fast_kernel

# Far smaller numbers, and their products, are subnormal, and many times slower to work with.
LEAST_LOG, _LEAST = -200.0, 1e-87


def less_largest(logs: np.ndarray, below: np.ndarray, falls_into: np.ndarray, first_child: np.ndarray) -> np.ndarray:
    """Add ``below[falls_into]`` to the logs, and take away the largest of each family. Returns those."""
    largest = np.empty((len(logs), len(first_child) - 1))
    _less_largest(largest, logs, below, falls_into, first_child.astype(np.uint64))
    return largest


@fast_kernel
def _less_largest(
    largest: np.ndarray, logs: np.ndarray, below: np.ndarray, falls_into: np.ndarray, first_child: np.ndarray
) -> None:
    for row in range(len(logs)):
        added = falls_into[row]
        for area in range(logs.shape[1]):
            logs[row, area] += below[added, area]
        for parent in range(largest.shape[1]):
            top = logs[row, first_child[parent]]
            for area in range(first_child[parent], first_child[parent + 1]):
                top = max(top, logs[row, area])
            for area in range(first_child[parent], first_child[parent + 1]):
                logs[row, area] = max(logs[row, area] - top, LEAST_LOG)
            largest[row, parent] = top


def sum_siblings(values: np.ndarray, first_child: np.ndarray) -> np.ndarray:
    """(rows, parents)."""
    summed = np.empty((len(values), len(first_child) - 1))
    _sum_siblings(summed, values, first_child.astype(np.uint64))
    return summed


@fast_kernel
def _sum_siblings(summed: np.ndarray, values: np.ndarray, first_child: np.ndarray) -> None:
    for row in range(len(values)):
        for parent in range(summed.shape[1]):
            total = 0.0
            for area in range(first_child[parent], first_child[parent + 1]):
                total += values[row, area]
            summed[row, parent] = total


def scale_siblings(values: np.ndarray, factor: np.ndarray, first_child: np.ndarray) -> None:
    """Multiply by a (rows, parents) factor, in place."""
    _scale_siblings(values, factor, first_child.astype(np.uint64))


@fast_kernel
def _scale_siblings(values: np.ndarray, factor: np.ndarray, first_child: np.ndarray) -> None:
    for row in range(len(values)):
        for parent in range(factor.shape[1]):
            own = factor[row, parent]
            for area in range(first_child[parent], first_child[parent + 1]):
                values[row, area] = max(values[row, area] * own, _LEAST)


def sum_classes(values: np.ndarray, falls_into: np.ndarray, classes: int) -> np.ndarray:
    """(classes, areas)."""
    summed = np.zeros((classes, values.shape[1]))
    _sum_classes(summed, values, falls_into)
    return summed


@fast_kernel
def _sum_classes(summed: np.ndarray, values: np.ndarray, falls_into: np.ndarray) -> None:
    for row in range(len(values)):
        target = falls_into[row]
        for area in range(values.shape[1]):
            summed[target, area] += values[row, area]


@fast_kernel
def pool(
    pooled: np.ndarray,
    pooled_position: np.ndarray,
    shares: np.ndarray,
    falls_into: np.ndarray,
    by_control: np.ndarray,
    position: np.ndarray,
    means: np.ndarray,
    parent: np.ndarray,
) -> None:
    """Add each row's incidence and its `Means`, times its share, to the means of the class that it falls into."""
    above = position.shape[1]
    for row in range(len(shares)):
        for j in range(above):
            target, source = pooled_position[falls_into[row], j], position[row, j]
            if source >= 0:
                for area in range(shares.shape[1]):
                    pooled[target, area] += shares[row, area] * means[source, parent[area]]
        for i in range(len(by_control)):
            target, entry = pooled_position[falls_into[row], above + i], by_control[i, row]
            if entry != 0:
                for area in range(shares.shape[1]):
                    pooled[target, area] += shares[row, area] * entry
