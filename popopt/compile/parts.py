"""Each target, counted in the sample and read onto the zones. A range gives two parts: one for each of its ends."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby, pairwise

import numpy as np

from popopt import labels
from popopt.compile.arrays import Level
from popopt.compile.incidence import count, counted_rows, named_strings
from popopt.compile.ratio import Ratio
from popopt.compile.ratio_counts import count_ratios
from popopt.compile.values import Grid, read_grid, require_room_for_controls
from popopt.errors import Findings, InputError
from popopt.model.declaration import Declaration
from popopt.model.expression import Scope
from popopt.model.labelled import Table
from popopt.model.losses import Relative
from popopt.model.sample import scope_of
from popopt.model.target import UNITS, Target, context_of, dimensions_of, is_ratio, is_total, quantile_of


@dataclass(frozen=True)
class Part:
    position: int  # of its target
    target: Target  # with one end only
    level: int
    grid: Grid
    incidence: np.ndarray
    rows: np.ndarray  # the households or persons that it counts
    ratios: tuple[Ratio, ...] = ()  # one for each category, if its values are ratios
    table: int = 0


def is_smallest(problem: Declaration, target: Target, level: int, levels: tuple[Level, ...]) -> bool:
    """Whether a target counts the records of the smallest zones."""
    return level == len(levels) - 1 and (target.of != UNITS[1] or problem.sample.persons_only)


def parts_of(problem: Declaration, levels: tuple[Level, ...], findings: Findings) -> list[Part]:
    """In the order declared."""
    if not problem.targets:
        findings.error("the problem has no targets. Declare at least one.")
    named = named_strings(problem.targets)
    scope = cache(lambda of: scope_of(problem.sample, of, named))
    parts = []
    for position, target in enumerate(problem.targets):
        with findings.collect(context_of(target)):
            ends = [_part(problem, position, end, levels, scope, findings) for end in _ends(target)]
            _require_in_order(ends, levels)
            parts += ends
    controls, cells = (
        sum(len(part.grid.categories) for part in parts),
        sum(part.grid.fields["value"].size for part in parts),
    )
    with findings.collect():
        require_room_for_controls(controls, cells, "the whole problem")
    seen = Counter((part.target.name, part.level) for part in parts)
    for (name, _), times in seen.items():
        if times > 1:
            findings.error(f"{times} controls of one level are called {name!r}. Give each its own name.")
    return _with_tables(parts)


def _ends(target: Target) -> list[Target]:
    """A quantile has two as well: records that tie with its value may count as above it, or as below."""
    if target.up_to is None and not (quantile_of(target) and target.relation == "equal"):
        return [target]
    top = target.values if target.up_to is None else target.up_to
    if isinstance(target.values, Table) and not isinstance(top, Table):
        top = target.cells * 0 + top
    return [
        target.replace(relation="at_least", up_to=None, name=f"{target.name} (at least)"),
        target.replace(relation="at_most", up_to=None, name=f"{target.name} (at most)", values=top),
    ]


def _part(
    problem: Declaration,
    position: int,
    target: Target,
    levels: tuple[Level, ...],
    scope: Callable[[str], Scope],
    findings: Findings,
) -> Part:
    names = [level.name for level in levels]
    name = None if target.level is None else labels.find_column(names[1:], target.level)
    if name is None and target.level is not None:
        raise InputError(f"there is no level {target.level!r}. {labels.suggest(target.level, names[1:])}")
    for dimension in dimensions_of(target) if name is None else ():
        is_level = labels.find_column(names[1:], dimension) is not None
        tables = [table for table in (problem.sample.records, problem.sample.persons) if table is not None]
        if is_level and all(labels.find_column(table, dimension) is None for table in tables):
            raise InputError(f"its values are by {dimension}, which is a level of the zones. Set `level` to it.")
    level, sample = names.index(name), problem.sample
    grid = read_grid(target, levels[level], is_smallest(problem, target, level, levels), findings)
    require_room_for_controls(len(grid.categories), grid.fields["value"].size, "its table", len(sample))
    if is_ratio(target):
        ratios = count_ratios(target, grid.categories, sample, scope, findings)
        nothing = np.zeros((len(sample), len(ratios)), np.int8)
        return Part(position, target, level, grid, nothing, np.zeros(0, bool), ratios)
    incidence = count(target, grid.categories, sample, scope(target.of), findings)
    if isinstance(target.loss, Relative) and (incidence < 0).any():
        raise InputError("some records add a negative amount, which a Relative loss cannot take. Choose another.")
    return Part(position, target, level, grid, incidence, counted_rows(target, incidence, sample, scope(target.of)))


def _require_in_order(ends: list[Part], levels: tuple[Level, ...]) -> None:
    if len(ends) == 1:
        return
    low, high = (end.grid for end in ends)
    if low.categories != high.categories:
        raise InputError("`up_to` must have the same categories as the values.")
    crossed = np.flatnonzero((low.fields["value"] > high.fields["value"]).any(axis=1))
    if len(crossed):
        places = labels.some(map(levels[ends[0].level].place, crossed.tolist()))
        raise InputError(f"`up_to` is below the value in {places}. Correct either.")


def _with_tables(parts: list[Part]) -> list[Part]:
    """A table goes on while its level and unit stay, and nobody is counted twice."""
    numbered = parts[:1]
    counted = parts[0].rows if parts else np.zeros(0, bool)
    for before, part in pairwise(parts):
        are_counts = all(is_total(own.target) and own.target.sum is None for own in (before, part))
        is_alike = are_counts and (before.level, before.target.of) == (part.level, part.target.of)
        goes_on = is_alike and not (counted & part.rows).any()
        numbered.append(replace(part, table=numbered[-1].table + (not goes_on)))
        counted = counted | part.rows if goes_on else part.rows
    return numbered


def with_ends_joined(parts: list[Part], declared: tuple[Target, ...]) -> list[Part]:
    """Where the two ends of a target ask the same in every cell, they are one equality."""
    joined = []
    for position, own in groupby(parts, lambda part: part.position):
        ends = list(own)
        if len(ends) == 2 and _ask_the_same(*ends):
            low = ends[0]
            grid = replace(low.grid, fields=low.grid.fields | {"side": 0 * low.grid.fields["side"]})
            ends = [replace(low, grid=grid, target=low.target.replace(name=declared[position].name))]
        joined += ends
    return joined


def _ask_the_same(low: Part, high: Part) -> bool:
    values = "asked" if low.ratios else "value"
    asked = low.grid.fields[values]
    has_ties = any(
        ratio.quantile is not None and np.isin(column, ratio.amounts).any()
        for ratio, column in zip(low.ratios, asked.T, strict=False)
    )
    return np.array_equal(asked, high.grid.fields[values], equal_nan=True) and not has_ties
