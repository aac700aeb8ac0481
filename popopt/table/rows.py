"""Sort the rows of a table into kinds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from popopt import labels


def codes(table: pd.DataFrame, columns: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The kind of each row by these columns, in the order of their labels, and a row of each kind."""
    key = np.zeros(len(table), np.int64)
    for name in columns:
        own, distinct = labels.sorted_codes(table[name])
        key = (key if key.max(initial=0) < 2**40 else pd.factorize(key, sort=True)[0]) * (len(distinct) + 1) + own + 1
    kind, distinct_keys = pd.factorize(key, sort=True)
    row = np.zeros(len(distinct_keys), int)
    row[kind] = np.arange(len(kind))
    return kind, row


def runs(kind: np.ndarray) -> list[np.ndarray]:
    """The positions of each code from 0 up."""
    return np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1]) if len(kind) else []
