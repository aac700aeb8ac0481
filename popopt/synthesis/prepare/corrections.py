"""PopGen's corrections, as steps that come before any method."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from popopt.compile.borrowing import borrowed_share
from popopt.compile.compiler import compiled_of, revalued
from popopt.compile.partitions import area_totals, partitions
from popopt.errors import InputError
from popopt.model.losses import require_positive
from popopt.model.target import dimensions_of, is_total
from popopt.synthesis.checks.person_range import persons_by_category
from popopt.synthesis.problem import Problem


def with_values(problem: Problem, values: np.ndarray) -> Problem:
    """The problem with a new value in each of its compiled cells. Limits and ratios stay as they are."""
    compiled, targets = compiled_of(problem), list(problem.targets)
    for position, target in enumerate(targets):
        own = [k for k, control in enumerate(compiled.controls) if control.target == position]
        ids = np.flatnonzero(np.isin(compiled.cells.control, own))
        if not is_total(target) or np.array_equal(values[ids], compiled.cells.value[ids], equal_nan=True):
            continue
        level, cells = compiled.levels[compiled.controls[own[0]].level], compiled.cells[ids]
        keys = [] if level.name is None else [level.areas[cells.area]]
        keys += [
            pd.Index([compiled.controls[k].categories[axis] for k in cells.control])
            for axis in range(len(dimensions_of(target)))
        ]
        series = pd.Series(values[ids], pd.MultiIndex.from_arrays(keys) if keys else None)
        targets[position] = target.replace(values=series)
    return revalued(problem, targets)


def correct_zero_marginals(problem: Problem, value: float = 0.001) -> Problem:
    """Replace each soft target of zero by a small value, so that scaling to it rules no household out for good."""
    require_positive("the value of a zero marginal", value)
    cells = compiled_of(problem).cells
    return with_values(problem, np.where((cells.value == 0) & ~cells.hard, value, cells.value))


def correct_person_totals(problem: Problem, top_size: float | None = None) -> Problem:
    """Scale an area's household targets where its household sizes cannot give its number of persons.

    The factor is the persons asked for over the persons that the sizes imply. The largest size class counts at
    ``top_size``, by default its mean in the sample. Hard totals are scaled too, and then rounded.
    """
    compiled = compiled_of(problem)
    cells, values = compiled.cells, compiled.cells.value.copy()
    options = [
        (run, *persons_by_category(compiled, run))
        for run in partitions(compiled, "households")
        if compiled.counts_persons.any()
    ]
    options = [
        option
        for option in options
        if area_totals(compiled, "persons", compiled.controls[option[0][0]].level) is not None
    ]
    if not options:
        raise InputError(
            "correcting person totals needs households by size, and a total of persons for the same zones."
        )
    run, smallest, largest, mean = min(options, key=lambda option: np.nanmean(option[2] - option[1]))
    index = compiled.controls[run[0]].level
    households = np.column_stack([values[cells.control == k] for k in run])
    if top_size is not None:
        mean[:, np.nanmax(np.nan_to_num(mean), axis=0).argmax()] = top_size
    least, most, implied = (
        np.where(households == 0, 0, households * size).sum(axis=1) for size in (smallest, largest, mean)
    )
    persons = area_totals(compiled, "persons", index)
    assert persons is not None
    factor = np.divide(
        persons, implied, out=np.ones_like(implied), where=((persons < least) | (persons > most)) & (implied > 0)
    )
    by_zone = factor[compiled.levels[index].area_of_zone]
    for k in np.flatnonzero(~compiled.counts_persons):
        area, own = compiled.levels[compiled.controls[k].level].area_of_zone, cells.control == k
        change = np.bincount(area, compiled.size * (by_zone - 1)) / np.maximum(np.bincount(area, compiled.size), 1e-300)
        values[own] = np.where(
            cells.hard[own] & (change != 0), np.round(values[own] * (1 + change)), values[own] * (1 + change)
        )
    return with_values(problem, values)


def borrow_zero_cells(counts: Any, regional: Any) -> Any:
    """The shares of a table of sample counts, with its empty cells filled from the region's table.

    An empty cell gets its regional share, but at most one over the sample's size. The others shrink to make room.
    `Problem`'s ``borrow`` does the same for records.
    """
    own, wide = np.asarray(counts, float), np.asarray(regional, float)
    if own.shape != wide.shape or not (own.sum() > 0 and wide.sum() > 0):
        raise InputError("the two tables must have the same shape, and each must count something.")
    lent = np.where(own == 0, borrowed_share(wide / wide.sum(), own.sum()), 0)
    return (
        counts * ((1 - lent.sum()) / own.sum()) + lent
        if hasattr(counts, "shape")
        else own * (1 - lent.sum()) / own.sum() + lent
    )
