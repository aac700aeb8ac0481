"""The sweeps of hierarchical IPF, whose five steps `baselines.hipf` describes."""

from __future__ import annotations

import numpy as np
import scipy

from popopt.compile.arrays import Compiled, Level
from popopt.compile.partitions import area_totals
from popopt.row_keys import distinct_rows
from popopt.solvers.classic.categories import split_by_members, tilt
from popopt.solvers.classic.margins import Grid, Margins
from popopt.solvers.classic.sweeps import Sweeps, require_counts


def hipf_sweeps(compiled: Compiled, by_person: np.ndarray) -> Sweeps:
    """``by_person`` is (persons, controls on persons): what each person of the sample adds."""
    own, persons = np.flatnonzero(~compiled.counts_persons), np.flatnonzero(compiled.counts_persons)
    require_counts("hipf", compiled, own, compiled.incidence[:, own])
    if not len(persons):
        return Sweeps("hipf", compiled, Margins.of(compiled, own))
    require_counts("hipf", compiled, persons, by_person)
    first, kind = distinct_rows(by_person)
    compiled, counts = split_by_members(compiled, kind)
    members = [scipy.sparse.csr_array(count.astype(float)) for count in counts]
    sizes = [count.sum(axis=1) for count in counts]
    households, declared = Margins.of(compiled, own), Margins.of(compiled, persons)
    order = np.argsort([compiled.controls[k].order for k in persons])
    people = Margins([by_person[first][:, order]] * len(counts), declared.slots, declared.values)
    ratio = _known_totals(compiled)

    def step(x: Grid) -> None:
        households.sweep(x)
        # Persons of one kind in one zone are all scaled alike, so it is enough to fit the kinds' sums.
        before = [table.T @ weights for table, weights in zip(members, x.blocks, strict=True)]
        people.sweep(after := Grid(before))
        for weights, table, size, old, new in zip(x.blocks, members, sizes, before, after.blocks, strict=True):
            factor = np.divide(new, old, out=np.ones_like(old), where=old > 0)
            weights *= (table @ factor + (size == 0)[:, None]) / np.maximum(size, 1)[:, None]
        if ratio is not None:
            _persons_per_household(compiled, x, sizes, *ratio)

    return Sweeps("hipf", compiled, households + declared, step)


def _known_totals(compiled: Compiled) -> tuple[Level, np.ndarray, np.ndarray] | None:
    """The finest level at which the targets give both the households and the persons, and those totals."""
    for index in reversed(range(len(compiled.levels))):
        households, persons = (area_totals(compiled, of, index) for of in ("households", "persons"))
        if households is not None and persons is not None:
            return compiled.levels[index], households, persons
    return None


def _persons_per_household(
    compiled: Compiled, x: Grid, sizes: list[np.ndarray], level: Level, households: np.ndarray, persons: np.ndarray
) -> None:
    classes = np.arange(max(size.max() for size in sizes) + 1.0)
    now = np.zeros((len(level.areas), len(classes)))
    for block, weights, size in zip(compiled.blocks, x.blocks, sizes, strict=True):
        np.add.at(now, level.area_of_zone[block.zones], weights.T @ (size[:, None] == classes))
    wanted = households[:, None] * tilt(now, classes, persons / np.maximum(households, 1e-300))
    factor = np.divide(np.maximum(wanted, 1e-30 * now), now, out=np.ones_like(now), where=(now > 0) & ~np.isnan(wanted))
    for block, weights, size in zip(compiled.blocks, x.blocks, sizes, strict=True):
        weights *= factor[level.area_of_zone[block.zones]].T[size]
