"""Iterative proportional fitting in its list form (Deming and Stephan, 1940; Pritchard and Miller, 2009).

For each category in turn, its records are scaled by target over total. With targets for the smallest zones alone
that is IPF zone by zone. With targets for larger areas too it is multi-zone IPF. `popopt.fit_table` is the form
for tables.
"""

from __future__ import annotations

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.errors import UnsupportedError
from popopt.model.problem import Problem
from popopt.registry import classic
from popopt.solvers.classic._categories import prior_by_area, tilt
from popopt.solvers.classic._sweeps import Margins, begin, iterate, require_counts
from popopt.solvers.solution import Settings, Solution


@classic(supports="counts of one kind of record, at any levels; ignores importances and losses")
def ipf(problem: Problem, settings: Settings, *, convert_persons: bool = False) -> tuple[Compiled, Solution]:
    """Iterative proportional fitting of households, or of persons alone."""
    compiled = begin("ipf", problem, settings)
    own, persons = np.flatnonzero(~compiled.counts_persons), np.flatnonzero(compiled.counts_persons)
    if len(persons) and not convert_persons:
        raise UnsupportedError(
            f"ipf fits one level only, households or persons, "
            f"and {labels.some(compiled.controls[k].name for k in persons)} "
            "count the persons of households. Use ipu, hipf or entropy, or turn them into household attributes with "
            "the option convert_persons=true (Arentze's conversion)."
        )
    require_counts("ipf", compiled, own, compiled.incidence[:, own])
    margins = Margins.of(compiled, own)
    for control in persons:
        margins = _as_household_attribute(compiled, int(control)) + margins
    return iterate("ipf", compiled, margins, settings)


def _as_household_attribute(compiled: Compiled, control: int) -> Margins:
    """Households by how many members they have in a category, after Arentze, Timmermans and Hofman (2007).

    Each area's distribution is the one nearest to the sample's that has the area's households and its persons.
    """
    amounts = np.unique(np.concatenate([block.incidence[:, control] for block in compiled.blocks]))
    if len(amounts) > 50:
        raise UnsupportedError(
            f"ipf cannot turn the sum {compiled.controls[control].name} into categories. Use ipu or entropy."
        )
    level = compiled.levels[compiled.controls[control].level]
    incidence = [block.incidence[:, [control]] == amounts for block in compiled.blocks]
    prior = prior_by_area(compiled, level, incidence)
    households = np.bincount(level.area_of_zone, compiled.size)
    mean = compiled.cells.value[compiled.cells.control == control] / np.maximum(households, 1e-300)
    values = np.where(np.isnan(mean)[:, None], np.nan, households[:, None] * tilt(prior, amounts.astype(float), mean))
    return Margins.by_area(compiled, level, incidence, values)
