"""The whole PopGen procedure, as in its slides of 2010.

1. At each level, IPF turns the marginal targets into totals for joint household types and joint person types.
   A seed area borrows the household types that it lacks, and a zero marginal becomes a small number.
2. IPU finds weights for these type totals, ending on the household types where it reaches a corner.
3. The rounder of the same name rounds the type totals, and draws until the persons fit by chi-square.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.compile.blocks import distinct_rows
from popopt.compile.compiler import compile_problem
from popopt.model.problem import Problem
from popopt.prepare.corrections import correct_person_totals
from popopt.registry import classic
from popopt.solvers.classic._categories import person_incidence, prior_by_area, split_by_members
from popopt.solvers.classic._sweeps import Grid, Margins, begin, iterate, require_counts
from popopt.solvers.solution import Settings, Solution

_IPF_SWEEPS = 250


@classic(supports="counts of households and persons, at any levels; ignores importances and losses", rounding="popgen")
def popgen(
    problem: Problem,
    settings: Settings,
    *,
    zero_cells: bool = True,
    zero_marginal: float = 0.001,
    person_totals: bool = False,
) -> tuple[Compiled, Solution]:
    """PopGen: IPF for joint types, IPU, and drawing by chi-square.

    ``person_totals`` applies `correct_person_totals`, which changes household totals and so is not the default.
    """
    problem = correct_person_totals(problem) if person_totals else problem
    compiled = begin("popgen", problem, settings)
    own, persons = np.flatnonzero(~compiled.counts_persons), np.flatnonzero(compiled.counts_persons)
    by_person = person_incidence(problem, compiled)
    require_counts("popgen", compiled, own, compiled.incidence[:, own])
    require_counts("popgen", compiled, persons, by_person)
    level = np.array([control.level for control in compiled.controls])
    if zero_cells and len(own):
        compiled = compile_problem(
            problem, distinct_rows(compiled.incidence[:, own[level[own] == level[own].max()]])[1]
        )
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
    margins = reduce(add, household_types + person_types)
    # The small numbers that stand for zero marginals keep the totals from agreeing any closer than this.
    settings = replace(settings, tolerance=settings.tolerance or max(zero_marginal / 100, 1e-7))
    return iterate(
        "popgen", compiled, margins, settings, last=reduce(add, household_types) if household_types else None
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
