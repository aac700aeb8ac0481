"""Harmonise tables by their rank (Rich, 2018, equations 1 to 8)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from popopt.model.labelled import as_series
from popopt.row_keys import codes
from popopt.table.cells import Listed
from popopt.table.ipf import ipf


def harmonise_tables(tables: Sequence[pd.Series | pd.DataFrame]) -> list[pd.Series]:
    """Make tables of one population agree on every margin that they share. The first is the most reliable.

    A table keeps its own conditional distribution, and takes the shared margin from those above it (equations 1
    to 7). If it shares different dimensions with different tables, it is fitted to all those margins by IPF
    (equation 8). Where a table has nothing under a positive margin, it takes its own overall distribution. A
    margin with an unspecified (NaN) cell is left alone.
    """
    done: list[pd.Series] = []
    for number, given in enumerate(tables):
        table = as_series(given, f"table {number}").astype(float)
        shared = [(frozenset(table.index.names) & frozenset(above.index.names), above) for above in done]
        widest: dict[frozenset[str], pd.Series] = {}
        for names, above in shared:
            # Where the wider table has gaps, the narrower margin still has something to say.
            if not any(names < other and not full.hasnans for other, full in shared):
                widest.setdefault(names, above)
        margins = [_margin(table, above, sorted(names)) for names, above in widest.items()]
        start = np.nan_to_num(table.to_numpy())
        for names, margin in zip(widest, margins, strict=True):
            bare = ((np.bincount(margin.position, start, len(margin.values)) == 0) & (margin.values > 0))[
                margin.position
            ]
            rest = [name for name in table.index.names if name not in names]
            overall = table.groupby(level=rest).transform("sum").to_numpy() if rest else 0
            start = np.where(bare, overall + 1e-9, start)
        fitted = ipf(start, margins, 1e-12, 2000)[0] if margins else start
        done.append(pd.Series(np.where(table.isna(), np.nan, fitted), table.index, name=table.name))
    return done


def _margin(table: pd.Series, above: pd.Series, names: list[str]) -> Listed:
    """What ``above`` says of the margin of ``table`` over the shared dimensions."""
    keys = pd.concat([part.index.to_frame(index=False)[names] for part in (table, above)])
    mine, theirs = np.split(codes(keys, names)[0], [len(table)])
    length = max(mine.max(), theirs.max()) + 1
    values = np.bincount(theirs, above.to_numpy(), length) + 0 * np.bincount(mine, table.to_numpy(), length)
    values[np.bincount(mine, minlength=length) == 0] = np.nan
    return Listed("", mine, np.append(values, np.nan), table.index.copy)
