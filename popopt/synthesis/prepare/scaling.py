"""Scale tables whose sums disagree, and keep their shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.compile.tables import Table, tables_of
from popopt.model.bounds import Bounds
from popopt.model.divergences import Entropy
from popopt.model.losses import Relative
from popopt.runner import workers_at_hand
from popopt.synthesis.prepare.corrections import with_values
from popopt.synthesis.prepare.softening import targets_named
from popopt.synthesis.problem import Problem
from popopt.synthesis.totals import score_totals

_SAME = 1e-12  # sums that differ by a smaller share differ only by rounding errors
_STRAYS = 0.02  # a table that leaves out a smaller share of the sample may be meant to count everybody
_CHANCE = 5  # by this factor, the strays' share of the population may exceed their share of the sample
_WEIGHT = 16.0  # of the relative loss in the fit of levels: shares need hold only to a few per cent there


def scale_tables(problem: Problem, targets: Sequence[str] | None = None) -> Problem:
    """The problem with each soft table scaled, area by area, to the level of the others. Shares stay as they are.

    1. Tables that count the same households must have the same sum. Each is scaled to the table that leads it: a hard
       one, or else the more important, then the finer, then the shorter. That gives each area a factor ``f``.
    2. Those tables alone are fitted. Each other table, such as one of persons, is scaled by the sum that this fit
       implies over its own, kept between 1 and ``f``. So it follows the households if it is as out of date as they are.

    A table of zeros in an area that has households says nothing of shares, and is left unspecified there. Totals that
    agree are not changed. ``targets`` names those that may be scaled: by default, all that are soft.
    """
    chosen = targets_named(problem, targets)
    return scaled(problem, {position for position, target in enumerate(problem.targets) if target in chosen})


def scaled(problem: Problem, movable: set[int]) -> Problem:
    """`scale_tables`, with the targets given by their positions."""
    compiled = compiled_of(problem)
    scaling = _Scaling(compiled, movable)
    levelled = scaling.follow_leaders()
    followers = [table for table in scaling.tables if table not in levelled and scaling.may_move(table)]
    limits = {table: scaling.limits(table) for table in followers}
    implied = None
    if any((low < high).any() for low, high in limits.values()):
        implied = _implied(problem, scaling.values, levelled)
    for table in followers:
        scaling.follow_households(table, limits[table], implied)
    if np.array_equal(scaling.values, compiled.cells.value, equal_nan=True):
        return problem
    return with_values(problem, scaling.values)


class _Range(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class _Scaling:
    """The values of all cells, as table after table is scaled."""

    def __init__(self, compiled: Compiled, movable: set[int]) -> None:
        self.compiled, self.movable = compiled, movable
        self.values = compiled.cells.value.copy()
        self.tables = sorted(tables_of(compiled), key=self._rank)
        self.growth: dict[Table, np.ndarray] = {}  # of the tables that show the level of households: by zone

    def may_move(self, table: Table) -> bool:
        cells = self.compiled.cells[table.ids]
        is_signed = (cells.value < 0).any() or (table.counts < 0).any()
        return table.targets <= self.movable and not (cells.hard.any() or is_signed)

    def _is_firm(self, table: Table) -> bool:
        """Whether it is met before any table that may be scaled."""
        cells = self.compiled.cells[table.ids]
        comes_first = cells.hard | ((cells.priority > 0) & (not self.may_move(table)))
        return bool((comes_first & (cells.margin == 0))[cells.specified].all())

    def _rank(self, table: Table) -> tuple[bool, bool, float, int, int]:
        is_hard = self.compiled.cells.hard[table.ids].any()
        importance = 0.0 if is_hard else table.importance
        return not is_hard, not self._is_firm(table), -importance, -table.depth, len(table.controls)

    def follow_leaders(self) -> list[Table]:
        """Step 1. Returns the tables whose sums are settled by it."""
        self._blank_empty_tables()
        settled: list[Table] = []
        leaders: list[Table] = []
        for table in self.tables:
            if self.may_move(table):
                own = [(leader, share) for leader in leaders if (share := self._share_of(leader, table))]
                if own:
                    self._follow(table, own)
                    settled += [table, *(leader for leader, _ in own)]
                if table.counts_records or own:
                    leaders.append(table)
            elif self._is_firm(table):
                leaders.append(table)
        complete = [table for table in leaders if table.counts_records and (table.counts == 1).all()]
        return list(dict.fromkeys([*settled, *complete]))

    def _blank_empty_tables(self) -> None:
        """Zeros throughout, beside a table that has households, are missing data. They must not lead."""
        published = self.compiled.cells.value
        for table in self.tables:
            if len(table.controls) == 1 or not self.may_move(table):
                continue
            for other in self.tables:
                if other.depth >= table.depth and table.counts_alike(other):
                    is_empty = (table.sums(published) == 0) & (other.sums(published, table.depth) > 0)
                    self.values[table.ids[is_empty]] = np.nan

    def _share_of(self, leader: Table, table: Table) -> float:
        """The share of the leader's sum that the table's should be, or 0 if it does not follow from it."""
        if table.counts_alike(leader):
            return 1.0
        if table.is_sum or leader.is_sum or len(table.controls) == 1 or not table.counts.any():
            return 0.0
        if (table.counts > leader.counts).any() or table.counts_records != leader.counts_records:
            return 0.0
        # A few records often fall in no category. They must not be blown up to fill a gap that they cannot explain.
        prior = self.compiled.prior[self.compiled.prior > 0]
        strays = 1 - (prior @ table.counts) / (prior @ leader.counts)
        depth = min(table.depth, leader.depth)
        sums = np.array([table.sums(self.values, depth), leader.sums(self.values, depth)])
        own, led = sums[:, ~np.isnan(sums).any(axis=0)].sum(axis=1)
        if strays > _STRAYS or (1 - _CHANCE * strays) * led <= own < led:
            return 0.0
        return 1.0 if own >= led else float(1 - strays)

    def _follow(self, table: Table, leaders: list[tuple[Table, float]]) -> None:
        """In each area, by the finest of the leaders that has a sum there."""
        factor = np.full(len(table.level.areas), np.nan)
        for leader, share in sorted(leaders, key=lambda pair: -min(pair[0].depth, table.depth)):
            depth = min(leader.depth, table.depth)
            wanted = _ratio(share * leader.sums(self.values, depth), table.sums(self.compiled.cells.value, depth))
            factor = np.where(np.isnan(factor), wanted[table.level.parents(self.compiled.levels[depth])], factor)
        factor = np.where(np.isnan(factor), 1.0, factor)
        self._scale(table, factor)
        # That one subgroup is off says nothing of the year that the other tables are from.
        is_broad = table.counts.all() or (len(table.controls) > 1 and table.counts.mean() > 0.5)
        if table.counts_records and is_broad:
            self.growth[table] = factor[table.level.area_of_zone]

    def limits(self, table: Table) -> _Range:
        """By area: between 1 and the factors of the tables of households, of its own level or a finer one."""
        area, size = table.level.area_of_zone, self.compiled.size
        factors = [np.ones(len(table.level.areas))]
        for other, growth in self.growth.items():
            if other.depth < table.depth:
                continue
            # The households of each zone, now and as that table had them.
            published = np.divide(size, growth, out=size.copy(), where=growth > 0)
            factors.append(_ratio(np.bincount(area, size * (growth > 0)), np.bincount(area, published)))
        return _Range(np.min(factors, axis=0), np.max(factors, axis=0))

    def follow_households(self, table: Table, limits: _Range, implied: np.ndarray | None) -> None:
        """Step 2."""
        factor, published = np.ones(len(table.level.areas)), table.sums(self.values)
        if implied is not None:
            factor = np.clip(np.nan_to_num(_ratio(table.sums(implied), published), nan=1, posinf=np.inf), *limits)
        if not table.is_sum and table.counts.all():
            factor[(published == 0) & self._has_households(table)] = np.inf
        self._scale(table, factor)

    def _has_households(self, table: Table) -> np.ndarray:
        found = np.zeros(len(table.level.areas), bool)
        for other in self.tables:
            if other.counts_records and other.depth >= table.depth:
                found |= other.sums(self.values, table.depth) > 0
        return found

    def _scale(self, table: Table, factor: np.ndarray) -> None:
        """An infinite factor is that of a table of zeros."""
        self.values[table.ids] *= np.where(np.isinf(factor), np.nan, factor)[:, None]


def _ratio(wanted: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Exactly 1 where they agree, also at zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(wanted - given) <= _SAME * given, 1.0, wanted / given)


def _implied(problem: Problem, values: np.ndarray, levelled: list[Table]) -> np.ndarray:
    """The totals of all cells, from a fit of the levelled tables alone."""
    positions = sorted(set().union(*(table.targets for table in levelled)))
    level, soft = with_values(problem, values).targets, compiled_of(problem).soft_positions
    loose = {"loss": Relative(_WEIGHT), "importance": 1.0, "standard_error": None}
    targets = [level[position].replace(**loose) if position in soft else level[position] for position in positions]
    plain = problem.replace(
        targets=targets, divergence=Entropy(), bounds=Bounds(), integer=False, terms=(), constraints=()
    )
    return score_totals(problem, plain.solve(workers=workers_at_hand()))
