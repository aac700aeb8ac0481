"""Sets of controls that together count every household, or every person, exactly once."""

from __future__ import annotations

from itertools import groupby

import numpy as np

from popopt.compile.arrays import Compiled


def partitions(compiled: Compiled, of: str) -> list[list[int]]:
    """Runs of consecutive controls of one level that add up to one a household, or one a person."""
    used = compiled.prior > 0
    whole = compiled.sample.sizes[used] if of == "persons" else np.ones(used.sum(), int)
    own = np.flatnonzero((compiled.counts_persons == (of == "persons")) & compiled.is_total).tolist()
    found = []
    for _, controls in groupby(own, lambda k: compiled.controls[k].level):
        run: list[int] = []
        total = np.zeros_like(whole)
        for k in controls:
            column = compiled.incidence[:, k][used]
            if (column < 0).any() or (column > whole).any():
                run, total = [], np.zeros_like(whole)
                continue
            run, total = [*run, k], total + column
            while (total > whole).any():
                total = total - compiled.incidence[:, run.pop(0)][used]
            if (total == whole).all():
                found.append(run)
                run, total = [], np.zeros_like(whole)
    return found


def area_totals(compiled: Compiled, of: str, level: int) -> np.ndarray | None:
    """Households or persons in each area of a level, by the finest and then the first table that counts them all."""
    runs = [run for run in partitions(compiled, of) if compiled.controls[run[0]].level >= level]
    if not runs:
        return None
    run = max(
        runs, key=lambda run: (compiled.controls[run[0]].level, compiled.cells.hard[compiled.slots[:, run]].all())
    )
    own = compiled.levels[compiled.controls[run[0]].level]
    return own.summed(
        np.sum([compiled.cells.value[compiled.cells.control == k] for k in run], axis=0), compiled.levels[level]
    )
