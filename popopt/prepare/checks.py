"""Everything that can be found out about a problem without solving it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.compile.partitions import partitions
from popopt.errors import InfeasibleError
from popopt.prepare import identities, infeasibility

if TYPE_CHECKING:
    from popopt.model.problem import Problem


def check(problem: Problem) -> tuple[str, ...]:
    compiled = problem._compiled
    columns = identities.columns_of(compiled)
    warnings = (
        *compiled.warnings,
        *_coverage(problem),
        *_unsupported(compiled),
        *identities.conflicts(identities.gram_of(compiled), columns, compiled.levels),
        *_person_totals(compiled, columns),
    )
    try:
        infeasibility.refuse_if_plain(problem)
    except InfeasibleError as error:
        error.warnings = warnings
        raise
    return warnings


def _unsupported(compiled: Compiled) -> Iterator[str]:
    cells = compiled.cells
    ids = np.flatnonzero(~compiled.supported & ~cells.hard & (cells.miss(np.zeros(len(cells))) > 0))
    if len(ids):
        listed = [f"{compiled.describe(cell)} ({labels.amount(cells.value[cell])})" for cell in ids[:40]]
        more = f" and {len(ids) - 40:,} more" if len(ids) > 40 else ""
        yield (
            f"no usable sample record supports {len(ids):,} positive targets, which will be missed: {', '.join(listed)}"
            f"{more}. Merge categories, or borrow records from the wider region (`--borrow`)."
        )


def _coverage(problem: Problem) -> Iterator[str]:
    """Conditions in a row on the same columns are the categories of one table, and are held to that."""
    compiled = problem._compiled

    def table(k: int) -> object:
        control = compiled.controls[k]
        target = problem.targets[control.target]
        if target.where is None or target.dimensions or target.sum:
            return k
        return control.level, control.of, {column.name for column in target.expressions()[0].columns}

    used = compiled.prior > 0
    for _, group in groupby(range(len(compiled.controls)), table):
        if len(own := list(group)) > 1:
            first, last = compiled.controls[own[0]], compiled.controls[own[-1]]
            whole = compiled.sample.sizes if first.of == "persons" else compiled.sample.is_group_quarters == (first.of != "households")
            excess = (compiled.incidence[:, own[0] : own[-1] + 1].sum(axis=1) - whole)[used]
            for count, fault in ((-excess[excess < 0].sum(), "none"), (excess[excess > 0].sum(), "more than one")):
                if count:
                    yield f"controls {first.name} to {last.name}: {count:,.0f} sample {first.of} fall in {fault} of them."


def _person_totals(compiled: Compiled, columns: list[identities.Column]) -> Iterator[str]:
    """Compare each total of persons with the least and the most that the households' categories allow."""
    if compiled.sample.persons is None or compiled.sample.persons_only:
        return
    tables = partitions(compiled, "persons")
    ranges = [(run, *_range(compiled, columns, run)) for run in partitions(compiled, "households")] if tables else []
    for persons in tables:
        for index in sorted({min(columns[persons[0]].level, columns[run[0]].level) for run, _, _ in ranges})[::-1][:1]:
            level = compiled.levels[index]
            own = [part for part in ranges if columns[part[0][0]].level >= index]
            least, most = (
                extreme.reduce([identities.summed(part[end], compiled.levels[columns[part[0][0]].level], level) for part in own])
                for extreme, end in ((np.fmax, 1), (np.fmin, 2))
            )
            total = sum(identities.summed(columns[k].values, compiled.levels[columns[k].level], level) for k in persons)
            bad = np.flatnonzero((total < least - 1e-6) | (total > most + 1e-6))
            if len(bad):
                cases = (
                    f"{identities.place(level, a)} asks for {labels.amount(total[a])}, where {labels.amount(least[a])} to "
                    f"{labels.amount(most[a])} is possible"
                    for a in bad
                )
                name = " to ".join(dict.fromkeys(columns[k].name for k in (persons[0], persons[-1])))
                yield f"conflict: the persons of {name} are impossible for the households' sizes: {labels.some(cases, 3)}."


def _range(compiled: Compiled, columns: list[identities.Column], run: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most persons in each area, given the households of each category."""
    level = compiled.levels[columns[run[0]].level]
    smallest, largest = np.full((len(level.areas), len(run)), np.nan), np.full((len(level.areas), len(run)), np.nan)
    for block in compiled.blocks:
        sizes = np.where(compiled.incidence[block.members][:, run] > 0, compiled.sample.sizes[block.members, None], np.nan)
        areas = np.unique(level.area_of_zone[block.zones])
        smallest[areas] = np.fmin(smallest[areas], np.fmin.reduce(sizes))
        largest[areas] = np.fmax(largest[areas], np.fmax.reduce(sizes))
    households = np.column_stack([columns[k].values for k in run])
    least, most = (np.where(households == 0, 0, households * size).sum(axis=1) for size in (smallest, largest))
    return least, most
