"""Sort the rows of a table into kinds."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from popopt import labels

_LARGEST_KEY = 2**62


def joint_key(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """One number for each row, in the lexical order of some columns of codes. A code is -1 or more."""
    key = np.zeros(rows, np.int64)
    for column in columns:
        width = int(column.max(initial=0)) + 2
        if (int(key.max(initial=0)) + 1) * width > _LARGEST_KEY:
            key = pd.factorize(key, sort=True)[0]
        key = key * width + column + 1
    return key


def kinds(columns: Iterable[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The kind of each row by some columns of codes, in their lexical order, and a row of each kind."""
    kind, distinct = pd.factorize(joint_key(columns, rows), sort=True)
    example = np.zeros(len(distinct), int)
    example[kind] = np.arange(rows)
    return kind, example


def codes(table: pd.DataFrame, columns: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """As `kinds`, for columns of labels."""
    return kinds((labels.sorted_codes(table[name])[0] for name in columns), len(table))


def distinct_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For columns of any numbers: the first row of each kind, and the kind of each row, in their lexical order."""
    table = np.column_stack(columns)
    if not table.shape[1]:
        return np.zeros(min(len(table), 1), int), np.zeros(len(table), int)
    order = np.lexsort(table.T[::-1])
    starts = np.ones(len(table), bool)
    starts[1:] = (np.diff(table[order], axis=0) != 0).any(axis=1)
    kind = np.empty(len(table), int)
    kind[order] = np.cumsum(starts) - 1
    return order[starts], kind


def runs(kind: np.ndarray, count: int = 0) -> list[np.ndarray]:
    """The positions of each code from 0 up, for at least ``count`` codes."""
    ends = np.cumsum(np.bincount(kind, minlength=count))
    return np.split(np.argsort(kind, kind="stable"), ends[:-1]) if len(ends) else []


def turns(kind: np.ndarray) -> np.ndarray:
    """For each row, how many of its kind come before it."""
    order, position = np.argsort(kind, kind="stable"), np.arange(len(kind))
    is_first = np.diff(kind[order], prepend=kind[order[:1]]) != 0
    turn = np.empty(len(kind), int)
    turn[order] = position - np.maximum.accumulate(position * is_first)
    return turn


def copies(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With so many copies of each position: the position that each copy is of, and its number from 0."""
    source = np.repeat(np.arange(len(counts)), counts)
    return source, np.arange(len(source)) - (np.cumsum(counts) - counts)[source]


def tally(kind: np.ndarray, count: int) -> np.ndarray:
    """How many rows have each of so many codes. A row with -1 has none."""
    return np.bincount(kind + 1, minlength=count + 1)[1:]


def rows_of_kinds(kind: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each wanted code with each row that has it: the position in ``wanted``, and the row."""
    sizes = np.bincount(kind, minlength=wanted.max(initial=-1) + 1)
    position, turn = copies(sizes[wanted])
    return position, np.argsort(kind, kind="stable")[(np.cumsum(sizes) - sizes)[wanted[position]] + turn]
