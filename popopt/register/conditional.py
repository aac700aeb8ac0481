"""A conditional table that falls back on coarser conditions where its data are sparse."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from popopt import labels

COUNT = "count"


class Conditional:
    """Rows of ``given`` columns, outcome columns and a ``count``.

    Conditions are dropped from the right until at least ``min_count`` is left. As the rows are sorted by the given
    columns, every condition, fine or coarse, is one stretch of rows.
    """

    def __init__(self, table: pd.DataFrame, given: Sequence[str], min_count: float) -> None:
        self.given, self.min_count = list(given), max(min_count, 1e-12)
        keys = [labels.sorted_codes(table[name])[0] for name in [*self.given, *(n for n in table if n not in given)]]
        self.table = table.take(np.lexsort(keys[::-1])).reset_index(drop=True)
        self._running = np.append(0, np.cumsum(self.table[COUNT].to_numpy(float)))

    def stretches(self, cases: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Where the rows that apply to each case begin and end."""
        start, end = np.zeros(len(cases), int), np.full(len(cases), len(self.table))
        active, prefix = np.arange(len(cases)), np.zeros(len(self.table), np.int64)
        for name in self.given:
            own, distinct = labels.sorted_codes(self.table[name])
            asked = cases[name].take(active)
            code = labels.match(asked, distinct)
            code = np.where((code < 0) & asked.notna().to_numpy(), len(distinct), code)
            key, wanted = prefix * (len(distinct) + 2) + own + 1, prefix[start[active]] * (len(distinct) + 2) + code + 1
            distinct_keys, first, prefix = np.unique(key, return_index=True, return_inverse=True)
            edges = np.append(first, len(key))
            low, high = (edges[np.searchsorted(distinct_keys, wanted, side)] for side in ("left", "right"))
            enough = self._running[high] - self._running[low] >= self.min_count
            active = active[enough]
            start[active], end[active] = low[enough], high[enough]
        return start, end

    def draw(self, cases: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
        """One row of the table for each case."""
        start, end = self.stretches(cases)
        point = self._running[start] + random.random(len(cases)) * (self._running[end] - self._running[start])
        return self.table.take(np.clip(np.searchsorted(self._running, point, "right") - 1, start, end - 1)).reset_index(
            drop=True
        )

    def mean(self, cases: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        """For each case, the expectation of (rows, n) values."""
        start, end = self.stretches(cases)
        running = np.vstack(
            [np.zeros(values.shape[1]), np.cumsum(values * self.table[[COUNT]].to_numpy(float), axis=0)]
        )
        return (running[end] - running[start]) / (self._running[end] - self._running[start])[:, None]
