"""How many persons the households' categories allow."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.compile.partitions import partitions


def persons_by_category(compiled: Compiled, run: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(areas, categories) the least, greatest and mean size of the usable households. NaN where there are none."""
    level = compiled.levels[compiled.controls[run[0]].level]
    smallest, largest = np.full((2, len(level.areas), len(run)), np.nan)
    persons, households = np.zeros((2, len(level.areas), len(run)))
    for block in compiled.blocks:
        inside, size = compiled.incidence[block.members][:, run] > 0, compiled.sample.sizes[block.members]
        sizes, areas = np.where(inside, size[:, None], np.nan), np.unique(level.area_of_zone[block.zones])
        smallest[areas] = np.fmin(smallest[areas], np.fmin.reduce(sizes))
        largest[areas] = np.fmax(largest[areas], np.fmax.reduce(sizes))
        households[areas] += block.member_prior @ inside
        persons[areas] += (block.member_prior * size) @ inside
    return smallest, largest, persons / np.where(households > 0, households, np.nan)


def impossible_totals(compiled: Compiled) -> Iterator[str]:
    """A message for each table of persons whose totals lie outside the tightest range."""
    tables = partitions(compiled, "persons") if compiled.counts_persons.any() else []

    def values(run: list[int]) -> np.ndarray:
        return np.column_stack([compiled.cells.value[compiled.cells.control == k] for k in run])

    ranges = []
    for run in partitions(compiled, "households") if tables else []:
        ends = [
            np.where(values(run) == 0, 0, values(run) * size).sum(axis=1)
            for size in persons_by_category(compiled, run)[:2]
        ]
        ranges.append((compiled.controls[run[0]].level, *ends))
    for run in tables if ranges else []:
        own = compiled.controls[run[0]].level
        index = min(own, max(part[0] for part in ranges))
        level, usable = compiled.levels[index], [part for part in ranges if part[0] >= index]
        least = np.fmax.reduce([compiled.levels[at].summed(np.asarray(low), level) for at, low, _ in usable])
        most = np.fmin.reduce([compiled.levels[at].summed(np.asarray(high), level) for at, _, high in usable])
        total = compiled.levels[own].summed(values(run).sum(axis=1), level)
        # Where the tables of households disagree among themselves there is no range, and that has its own warning.
        bad = np.flatnonzero((least <= most) & ((total < least - 1e-6) | (total > most + 1e-6)))
        if len(bad):
            cases = (
                f"{level.place(int(a))} asks for {labels.amount(total[a])} where {labels.amount(least[a])} to "
                f"{labels.amount(most[a])} is possible"
                for a in bad
            )
            name = " to ".join(dict.fromkeys(compiled.controls[k].name for k in (run[0], run[-1])))
            yield (
                f"conflict: the person total of {name} is impossible for the household sizes: {labels.some(cases, 3)}."
            )
