"""The sweeps of PopGen: IPF for the totals of joint types, and then IPU to those."""

from __future__ import annotations

from functools import reduce
from operator import add

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.row_keys import distinct_rows
from popopt.solvers.classic.categories import prior_by_area, split_by_members
from popopt.solvers.classic.margins import Grid, Margins
from popopt.solvers.classic.sweeps import TOLERANCE, Sweeps, require_counts

_IPF_SWEEPS = 250


def finest_household_types(compiled: Compiled) -> np.ndarray:
    """Each record's joint type under the household controls of the finest level that has any."""
    own = np.flatnonzero(~compiled.counts_persons)
    level = np.array([compiled.controls[k].level for k in own])
    return distinct_rows(compiled.incidence[:, own[level == level.max()]])[1]


def popgen_sweeps(compiled: Compiled, by_person: np.ndarray, zero_marginal: float) -> Sweeps:
    """``by_person`` is (persons, controls on persons): what each person of the sample adds."""
    own, persons = np.flatnonzero(~compiled.counts_persons), np.flatnonzero(compiled.counts_persons)
    require_counts("popgen", compiled, own, compiled.incidence[:, own])
    require_counts("popgen", compiled, persons, by_person)
    level = np.array([control.level for control in compiled.controls])
    first, kind = distinct_rows(by_person)
    compiled, counts = split_by_members(compiled, kind)
    household_types, person_types = [], []
    for index in np.unique(level[own]):
        controls = own[level[own] == index]
        rows = [block.incidence[:, controls] for block in compiled.blocks]
        patterns = np.unique(np.vstack(rows), axis=0)
        incidence = [(row[:, None] == patterns).all(axis=2) for row in rows]
        household_types.append(_type_totals(compiled, controls, patterns, incidence, zero_marginal))
    for index in np.unique(level[persons]):
        patterns, joint = np.unique(by_person[first][:, level[persons] == index], axis=0, return_inverse=True)
        incidence = [count @ np.eye(len(patterns))[joint] for count in counts]
        person_types.append(
            _type_totals(compiled, persons[level[persons] == index], patterns, incidence, zero_marginal)
        )
    return Sweeps(
        "popgen",
        compiled,
        reduce(add, household_types + person_types),
        last=reduce(add, household_types) if household_types else None,
        # The small numbers that stand for zero marginals keep the totals from agreeing any closer than this.
        tolerance=max(zero_marginal / 100, TOLERANCE),
    )


def _type_totals(
    compiled: Compiled, controls: np.ndarray, patterns: np.ndarray, incidence: list[np.ndarray], zero_marginal: float
) -> Margins:
    """IPF, in each area of the controls' level, of the sample's joint types to the controls' values."""
    level, counted = compiled.levels[compiled.controls[controls[0]].level], patterns.any(axis=1)
    seed = prior_by_area(compiled, level, incidence)
    cells, table = compiled.cells, Grid([seed.T])
    ids = np.column_stack([np.flatnonzero(cells.control == k) for k in controls])
    last = np.argsort(cells.hard[ids].any(axis=0), kind="stable")
    margins = Margins([patterns[:, last]], [ids[:, last]], np.where(cells.value == 0, zero_marginal, cells.value))
    for _ in range(_IPF_SWEEPS):
        margins.sweep(table)
    # A type that no control counts has no total to keep.
    values = np.where(counted & (seed > 0), table.blocks[0].T, np.nan)
    return Margins.by_area(compiled, level, incidence, values)
