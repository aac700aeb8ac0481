"""The class of each record in a table, with the classes that the sample hardly has merged into their neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt import labels
from popopt.census.catalogue import Table
from popopt.errors import InputError
from popopt.model.expression import Expression
from popopt.model.sample import Sample, scope_of

FEWEST_RECORDS = 10  # of a class in the median PUMA. With fewer, a handful of records would be copied everywhere.


class Classes(NamedTuple):
    cells: dict[str, list[int]]  # by label
    of_rows: np.ndarray  # the label of each household or person, or None
    merged: list[str]


def classify(code: str, table: Table, sample: Sample) -> Classes:
    scope = scope_of(sample, table.of)
    is_counted = np.ones(scope.rows, bool) if table.of == "persons" else ~sample.is_group_quarters
    inside = {label: Expression(own.where).mask(scope) & is_counted for label, own in table.by_label.items()}
    times = np.sum(list(inside.values()), axis=0)
    if (times > 1).any() or (table.total is not None and (times[is_counted] == 0).any()):
        raise InputError(
            f"{np.count_nonzero(times[is_counted] != 1):,} {table.of} of the PUMS are in no class of {code}, or in "
            "several. Correct the catalogue's conditions, or set its `total` to null if it counts only some."
        )
    puma = labels.sorted_codes(scope.lookup(None, "puma"))[0]
    records = {label: np.bincount(puma, rows) for label, rows in inside.items()}
    cells, merged, of_rows = {}, [], np.full(scope.rows, None, object)
    for group in (group for run in table.classes for group in _merged(list(run), records)):
        label = " or ".join(group)
        cells[label] = [cell for own in group for cell in table.by_label[own].cells]
        of_rows[np.logical_or.reduce([inside[own] for own in group])] = label
        merged += [label] if len(group) > 1 else []
    return Classes(cells, of_rows, merged)


def _merged(run: list[str], records: dict[str, np.ndarray]) -> list[list[str]]:
    """The thinnest class joins its thinner neighbour, until none is thin."""
    groups = [[label] for label in run]
    while len(groups) > 1:
        sizes = [float(np.median(sum(records[label] for label in group))) for group in groups]
        thinnest = int(np.argmin(sizes))
        if sizes[thinnest] >= FEWEST_RECORDS:
            break
        neighbours = [other for other in (thinnest - 1, thinnest + 1) if 0 <= other < len(groups)]
        first = min(thinnest, min(neighbours, key=sizes.__getitem__))
        groups[first : first + 2] = [groups[first] + groups[first + 1]]
    return groups
