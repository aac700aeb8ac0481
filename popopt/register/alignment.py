"""Give the starting table a way to reach each positive target cell that it lacks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from popopt.register.frames import PERSONS, dimensions, lookup, summed

_PATTERNS = 30  # new kinds of person for one lacking cell, at most


def align(
    table: pd.DataFrame, targets: Sequence[pd.DataFrame], zones: pd.DataFrame
) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """The table with new cells, and for each target the cells that it lacked.

    A lacking cell gets the commonest kinds of person that the whole region has in it, as far as the other targets
    allow them there, spread over the zones by their population. If the region has none, those of a wider class serve.
    """
    open_ = np.all([~(lookup(table, target) == 0) for target in targets], axis=0)
    table, lacking, kinds = table[open_].reset_index(drop=True), [], summed(table, dimensions(table)[2:])
    sizes = zones.assign(size=lookup(zones, summed(table, list(zones)), 0))
    for target in targets:
        keys = dimensions(target)
        lacking.append(cells := target[(target[PERSONS] > 0) & (lookup(target, summed(table, keys), 0) == 0)])
        own, places = [name for name in keys if name not in zones], [name for name in keys if name in zones]
        cells, added = cells[keys].assign(_cell=np.arange(len(cells))), []
        for kept in range(len(own), -1, -1):
            if cells.empty:
                break
            donors = summed(kinds, [name for name in dimensions(kinds) if name not in own[kept:]])
            new = cells.merge(donors, on=own[:kept]) if kept else cells.merge(donors, how="cross")
            for other in targets:
                new = new[~(lookup(new, other) == 0)] if set(other) <= set(new) and len(new) else new
            new = new.sort_values(PERSONS, ascending=False, kind="stable").groupby("_cell").head(_PATTERNS)
            new = new.merge(sizes, on=places) if places else new.merge(sizes, how="cross")
            # An empty zone stays empty, unless the cell has no other.
            share = new[PERSONS] * new["size"].where(new.groupby("_cell")["size"].transform("max") > 0, 1)
            added.append(
                new.assign(**{PERSONS: share / share.groupby(new["_cell"]).transform("sum")}).loc[
                    share > 0, table.columns
                ]
            )
            cells = cells[~cells["_cell"].isin(new["_cell"])]
        table = pd.concat([table, *added], ignore_index=True) if added else table
    return table, lacking
