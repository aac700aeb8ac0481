"""A conditional table that falls back on coarser conditions where its data are sparse."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from popopt import labels
from popopt.register.names import COUNT
from popopt.row_keys import joint_key


class Conditional:
    """Rows of ``given`` columns, outcome columns and a ``count``.

    Conditions are dropped from the right until at least ``min_count`` is left. As the rows are sorted by the given
    columns, every condition, fine or coarse, is one stretch of rows.
    """

    def __init__(self, table: pd.DataFrame, given: Sequence[str], min_count: float) -> None:
        self.given, self.min_count = list(given), max(min_count - 1e-6, 1e-12)
        keys = [labels.sorted_codes(table[name])[0] for name in [*self.given, *(n for n in table if n not in given)]]
        self.table = table.take(np.lexsort(keys[::-1])).reset_index(drop=True)
        self._running = np.append(0, np.cumsum(self.table[COUNT].to_numpy(float)))

    def narrowing(self, cases: pd.DataFrame) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each further condition: the cases that still have enough rows, and where those begin and end."""
        active, start = np.arange(len(cases)), np.zeros(len(cases), int)
        prefix = np.zeros(len(self.table), np.int64)
        for own, asked in self._levels(cases):
            code = asked[active]
            both = joint_key([np.append(prefix, prefix[start]), np.append(own, code)], len(own) + len(code))
            key, wanted = np.split(both, [len(own)])
            prefix = np.unique(key, return_inverse=True)[1]
            start, end = (np.searchsorted(key, wanted, side) for side in ("left", "right"))
            is_enough = self._running[end] - self._running[start] >= self.min_count
            active, start = active[is_enough], start[is_enough]
            yield active, start, end[is_enough]

    def _levels(self, cases: pd.DataFrame) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The codes of the rows and of the cases. Whether there is a value, such as a partner, counts before which."""
        for name in self.given:
            own, distinct = labels.sorted_codes(self.table[name])
            code = labels.match(cases[name], distinct)
            code = np.where((code < 0) & cases[name].notna().to_numpy(), len(distinct), code)
            if (own < 0).any():
                yield np.minimum(own, 0), np.minimum(code, 0)
            yield own, code

    def stretches(self, cases: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Where the rows that apply to each case begin and end."""
        start, end = np.zeros(len(cases), int), np.full(len(cases), len(self.table))
        for active, low, high in self.narrowing(cases):
            start[active], end[active] = low, high
        return start, end

    def draw(self, cases: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
        """One row of the table for each case."""
        start, end = self.stretches(cases)
        point = self._running[start] + random.random(len(cases)) * (self._running[end] - self._running[start])
        rows = np.clip(np.searchsorted(self._running, point, "right") - 1, start, end - 1)
        return self.table.take(rows).reset_index(drop=True)

    def mean(self, cases: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        """For each case, the expectation of (rows, n) values."""
        start, end = self.stretches(cases)
        running = np.vstack(
            [np.zeros(values.shape[1]), np.cumsum(values * self.table[[COUNT]].to_numpy(float), axis=0)]
        )
        return (running[end] - running[start]) / (self._running[end] - self._running[start])[:, None]


def nearest_known(values: pd.Series, known: pd.Series) -> pd.Series:
    """Each number as the nearest that is known, so that an age of 97 is taken for 95. Other labels stay."""
    if values.dtype.kind not in "iuf" or known.dtype.kind not in "iuf" or known.isna().all():
        return values
    distinct, numbers = np.unique(labels.numbers(known.dropna(), "")), labels.numbers(values, "")
    nearest = distinct[np.searchsorted((distinct[1:] + distinct[:-1]) / 2, numbers)]
    return pd.Series(np.where(np.isnan(numbers), np.nan, nearest), values.index).convert_dtypes()
