"""Tables whose sums disagree, where the least miss would pay for that with their shares."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.compile.tables import Table, tables_of


def shares_at_risk(compiled: Compiled) -> list[str]:
    """One warning, or none."""
    tables = tables_of(compiled)
    at_risk = set()
    for pair in combinations(tables, 2):
        giving_way = [table for table in pair if (compiled.cells.priority[table.ids] > 0).any()]
        if giving_way and pair[0].counts_alike(pair[1]) and _sums_differ(*pair):
            at_risk.update(giving_way)
    if not at_risk:
        return []
    names = labels.some((table.name for table in tables if table in at_risk), 3)
    return [
        f"the sums of tables disagree ({names}), and the least miss may put the whole difference into one category. "
        "The method `reconciled` keeps their shares."
    ]


def _sums_differ(one: Table, other: Table) -> bool:
    cells, depth = one.compiled.cells, min(one.depth, other.depth)
    first, second = one.sums(cells.value, depth), other.sums(cells.value, depth)
    slack = one.sums(cells.margin, depth) + other.sums(cells.margin, depth) + 1e-6 + 1e-12 * np.abs(first)
    return bool((np.abs(first - second) > slack).any())
