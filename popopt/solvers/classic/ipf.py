"""The sweeps of IPF in its list form."""

from __future__ import annotations

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.errors import UnsupportedError
from popopt.solvers.classic.categories import prior_by_area, tilt
from popopt.solvers.classic.margins import Margins
from popopt.solvers.classic.sweeps import Sweeps, require_counts


def ipf_sweeps(compiled: Compiled, convert_persons: bool) -> Sweeps:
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
    return Sweeps("ipf", compiled, margins)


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
