"""Sets of controls that together count every household, or every person, exactly once."""

from __future__ import annotations

from itertools import groupby

import numpy as np

from popopt.compile.arrays import Compiled


def partitions(compiled: Compiled, of: str) -> list[list[int]]:
    """Runs of consecutive controls of one level that add up to one a household, or one a person."""
    used = compiled.prior > 0
    whole = compiled.sample.sizes[used] if of == "persons" else np.ones(used.sum(), int)
    counts_persons = compiled.sample.persons_only or of == "persons"
    own = [k for k, c in enumerate(compiled.controls) if (c.of == "persons") == counts_persons or compiled.sample.persons_only]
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
