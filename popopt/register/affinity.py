"""How likely two types of person are to be paired."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from popopt import labels
from popopt.register.names import COUNT
from popopt.row_keys import codes


def affinity(
    table: pd.DataFrame, rows: pd.DataFrame, columns: pd.DataFrame, prefix: str, attributes: Sequence[str]
) -> np.ndarray:
    """(rows, columns) how many times likelier than by chance two types are to be paired in the table.

    Where chance expects few pairs, this leans on a coarser model: the product of the affinities of the first two
    attributes together and of each other one alone.
    """
    if table.empty:
        return np.ones((len(rows), len(columns)))

    def observed_and_expected(names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        (left, own_left), (right, own_right) = _classes(table, rows, names, ""), _classes(table, columns, names, prefix)
        counts = np.zeros(
            (max(left.max(), own_left.max(initial=0)) + 1, max(right.max(), own_right.max(initial=0)) + 1)
        )
        np.add.at(counts, (left, right), table[COUNT].to_numpy(float))
        return counts[np.ix_(own_left, own_right)], np.outer(
            counts.sum(axis=1)[own_left], counts.sum(axis=0)[own_right]
        ) / counts.sum()

    coarse = np.ones((len(rows), len(columns)))
    for names in [list(attributes[:2]), *([name] for name in attributes[2:])]:
        observed, expected = observed_and_expected(names)
        coarse *= np.divide(observed, expected, out=np.ones_like(expected), where=expected > 0)
    observed, expected = observed_and_expected(list(attributes))
    typical = np.median(table[COUNT][table[COUNT] > 0])  # one observation, whether the table counts or gives shares
    return (observed + typical * coarse) / (expected + typical)


def _classes(table: pd.DataFrame, types: pd.DataFrame, names: list[str], prefix: str) -> list[np.ndarray]:
    """Common codes for the table's rows and for the types. An attribute that the table lacks tells none apart."""
    both = pd.DataFrame(index=range(len(table) + len(types)))
    for name in names:
        if prefix + name in table:
            own, distinct = pd.factorize(table[prefix + name])
            both[name] = np.append(own, labels.match(types[name], distinct))
    return np.split(codes(both, list(both))[0], [len(table)])
