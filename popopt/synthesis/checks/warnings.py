"""What is odd about a problem, short of an error."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.model.declaration import Declaration, once_each
from popopt.model.target import dimensions_of, expressions_of
from popopt.synthesis.checks import identities
from popopt.synthesis.checks.empty_groups import ratios_of_nobody
from popopt.synthesis.checks.person_range import impossible_totals


@once_each
def warnings_of(problem: Declaration) -> tuple[str, ...]:
    compiled = compiled_of(problem)
    columns = identities.columns_of(compiled)
    return (
        *compiled.warnings,
        *_coverage(problem),
        *_unsupported(compiled),
        *ratios_of_nobody(compiled),
        *identities.conflicts(identities.gram_of(compiled), columns, compiled.levels),
        *impossible_totals(compiled),
    )


def _unsupported(compiled: Compiled) -> Iterator[str]:
    cells = compiled.cells
    stranded = ~compiled.supported & ~cells.hard & (cells.miss(np.zeros(len(cells))) > 0)
    is_inhabited = compiled.inhabited

    def listed(ids: np.ndarray, most: int) -> str:
        first = [f"{compiled.describe(cell)} ({labels.amount(cells.stated[cell])})" for cell in ids[:most]]
        return ", ".join(first) + (f" and {len(ids) - most:,} more" if len(ids) > most else "")

    if len(ids := np.flatnonzero(stranded & is_inhabited)):
        yield (
            f"no usable sample record supports {len(ids):,} positive targets, which will be missed: {listed(ids, 40)}. "
            "Merge categories, or borrow records from the wider region (`--borrow`)."
        )
    if len(ids := np.flatnonzero(stranded & ~is_inhabited)):
        yield (
            f"conflict: areas with no households have {labels.counted(len(ids), 'positive target')}, which will be "
            f"missed: {listed(ids, 5)}. Correct either total."
        )


def _coverage(problem: Declaration) -> Iterator[str]:
    """Conditions in a row on the same columns are the categories of one table, and are held to that."""
    compiled = compiled_of(problem)

    def table(k: int) -> object:
        control = compiled.controls[k]
        target = problem.targets[control.target]
        if target.where is None or dimensions_of(target) or target.sum or not control.is_total:
            return k
        return control.level, control.of, {column.name for column in expressions_of(target)[0].columns}

    used = compiled.prior > 0
    for _, group in groupby(range(len(compiled.controls)), table):
        if len(own := list(group)) > 1:
            first, last = compiled.controls[own[0]], compiled.controls[own[-1]]
            whole = (
                compiled.sample.sizes
                if first.of == "persons"
                else compiled.sample.is_group_quarters == (first.of != "households")
            )
            excess = (compiled.incidence[:, own[0] : own[-1] + 1].sum(axis=1) - whole)[used]
            for count, fault in ((-excess[excess < 0].sum(), "none"), (excess[excess > 0].sum(), "more than one")):
                if count:
                    yield (
                        f"controls {first.name} to {last.name}: {count:,.0f} sample {first.of} fall in {fault} of them."
                    )
