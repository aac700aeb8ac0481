"""How noisy the cells of tables are, from how far tables differ that should have the same sum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.compile.tables import Table, tables_of

_LEAST_AREAS = 10  # fewer cannot tell noise from a few faulty totals
# Three areas in four must disagree. The lower quartile of a squared standard normal variable is 0.1015.
_QUANTILE, _OF_A_NORMAL = 0.25, 0.1015
_NEGLIGIBLE = 0.01  # a smaller dispersion is what rounding to whole numbers leaves


class _Evidence(NamedTuple):
    table: Table
    dispersion: float


def dispersions(compiled: Compiled) -> dict[int, float]:
    """The variance of a cell over its value, for each target that seems noisy, by its position.

    A table is held against the totals that should equal its sum, or failing those against other tables, and the one
    that it agrees with best counts. A ratio that all areas share is no noise. A table that has no counterpart is taken
    to be like most of those that have one.
    """
    tables = tables_of(compiled)
    evidence, unknown = [], []
    for table in tables:
        if _is_total(table):
            continue
        others = [other for other in tables if other is not table and table.counts_alike(other)]
        found = {other: own for other in others if (own := _between(table, other)) is not None}
        by_totals = [own for other, own in found.items() if _is_total(other)]
        if found:
            evidence.append(_Evidence(table, min(by_totals or found.values())))
        else:
            unknown.append(table)
    noisy = [own for own in evidence if own.dispersion >= _NEGLIGIBLE]
    if 2 * len(noisy) > len(evidence):
        typical = float(np.median([own.dispersion for own in noisy]))
        noisy += [_Evidence(table, typical) for table in unknown]
    return {position: dispersion for table, dispersion in noisy for position in table.targets}


def _is_total(table: Table) -> bool:
    """Whether it is hard, or one count of most of the records."""
    is_one_count = len(table.controls) == 1 and table.counts_records and table.counts.mean() > 0.5
    return bool(is_one_count or table.compiled.cells.hard[table.ids].any())


def _between(one: Table, other: Table) -> float | None:
    """The dispersion that would make their sums differ as they do. None if too few areas have both."""
    depth, values = min(one.depth, other.depth), one.compiled.cells.value
    first, second = one.sums(values, depth), other.sums(values, depth)
    both = (first > 0) & (second > 0)
    if both.sum() < _LEAST_AREAS:
        return None
    first, second = first[both], second[both]
    second = second * np.median(first / second)
    records = (first + second) * one.compiled.controls[one.controls[0]].scale
    return float(np.quantile((first - second) ** 2 / records, _QUANTILE) / _OF_A_NORMAL)
