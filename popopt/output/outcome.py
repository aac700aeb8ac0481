"""A fit, or the population drawn from it, as arrays. Scores, files and pages are all made from this."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from popopt.compile.arrays import Block, Compiled
from popopt.compile.cells import Cells
from popopt.compile.tables import share_error
from popopt.model.target import RELATIONS
from popopt.output import layout, scaling
from popopt.output.lending import lending_table
from popopt.output.ratios import as_stated
from popopt.rounding.pipeline import Draw, Rounded
from popopt.runner import Runner
from popopt.solvers.audit import TOLERANCE
from popopt.solvers.solution import SUCCESS, Solution

_NINETY_PER_CENT = 1.6448536269514722  # standard errors on either side
_WEIGHTS_AT_A_TIME = 2_000_000


@dataclass(frozen=True, eq=False)
class Outcome:
    compiled: Compiled
    solution: Solution
    method: str
    rounded: Rounded | None = None  # None for fractional weights

    @property
    def totals(self) -> np.ndarray:
        """By cell, after rounding if there was any."""
        return self.solution.totals if self.rounded is None else self.rounded.totals

    @cached_property
    def results(self) -> np.ndarray:
        """`totals`, but a ratio or a quantile where the target is one."""
        return as_stated(self.compiled, self.totals, self.by_member())

    @cached_property
    def fitted(self) -> np.ndarray:
        """`results` before rounding."""
        return self.results if self.rounded is None else replace(self, rounded=None).results

    @cached_property
    def miss(self) -> np.ndarray:
        """By cell, with what is only the solver's tolerance taken as zero."""
        return self._visible_miss(self.compiled.cells)

    @cached_property
    def margins_of_error(self) -> np.ndarray:
        """By cell, at 90%, as the Census Bureau publishes them; 0 for a target that has no standard error."""
        return _NINETY_PER_CENT * self.compiled.cells.error

    @property
    def inside_margins(self) -> float | None:
        """The share of the cells with a standard error whose results lie inside their margins."""
        has_margin = self.margins_of_error > 0
        return float(np.mean((self.miss <= self.margins_of_error + 1e-6)[has_margin])) if has_margin.any() else None

    def _visible_miss(self, cells: Cells) -> np.ndarray:
        miss = self._beyond_tolerance(cells, self.totals)
        return np.where(miss > 1e-3, miss, 0)

    def _beyond_tolerance(self, cells: Cells, totals: np.ndarray) -> np.ndarray:
        """Times a large importance, the solver's last digits would pass for a large miss."""
        miss = cells.miss(totals)
        return np.where(miss > self.compiled.noise(TOLERANCE), miss, 0)

    def _weighted(self, totals: np.ndarray) -> float:
        cells = self.compiled.cells
        weighted = float(np.sum((cells.importance * self._beyond_tolerance(cells, totals))[~cells.hard]))
        return max(weighted, min(self.solution.lower_bound or 0, cells.weighted_miss(totals)))

    @cached_property
    def scaled_tables(self) -> pd.DataFrame:
        return scaling.scaled_tables(self.compiled, self.solution.reconciled)

    @property
    def share_error(self) -> float:
        return share_error(self.compiled, self.totals)

    @cached_property
    def reconciled_miss(self) -> np.ndarray:
        """`miss`, from the targets that were solved for."""
        if self.solution.reconciled is None:
            return self.miss
        return self._visible_miss(replace(self.compiled.cells, value=self.solution.reconciled))

    def cell_frame(self, **columns: np.ndarray) -> pd.DataFrame:
        """These values beside each specified cell's target, and last what only some problems need."""
        cells = self.compiled.cells
        if not self.compiled.is_total.all():
            columns |= {"relation": np.array(list(RELATIONS))[cells.side], "miss": self.miss}
        if self.solution.reconciled is not None and len(self.scaled_tables):
            columns["reconciled"] = replace(cells, value=self.solution.reconciled).stated
        return self.compiled.frame(None, **columns)

    def worst(self, most: int, after_scaling: bool = False) -> np.ndarray:
        miss = self.reconciled_miss if after_scaling else self.miss
        missed = np.flatnonzero(miss)
        return missed[np.argsort(-miss[missed], kind="stable")[:most]]

    @property
    def converged(self) -> bool:
        return self.solution.status in SUCCESS

    @property
    def weighted_miss(self) -> float:
        return self._weighted(self.totals)

    @property
    def fitted_miss(self) -> float:
        """The weighted miss before rounding."""
        return self._weighted(self.solution.totals)

    @property
    def lower_bound(self) -> float | None:
        bound = self.solution.lower_bound
        return None if bound is None else min(bound, self.fitted_miss)

    @cached_property
    def household_weights(self) -> np.ndarray:
        """Each sample record's weight, or its number of copies, summed over zones."""
        total = np.zeros(len(self.compiled.sample), float if self.rounded is None else int)
        for block, weights in zip(self.compiled.blocks, self.member_weights, strict=True):
            total[block.members] += weights
        return total

    @cached_property
    def member_weights(self) -> list[np.ndarray]:
        """`household_weights`, of each block's members in its own zones."""
        if self.rounded is None:
            return [matrix.sum(axis=1)[block.member_type] * block.member_share for block, matrix in self.matrices()]
        return [np.bincount(draw.members, minlength=len(block.members)) for block, draw in self.draws()]

    @cached_property
    def lending(self) -> pd.DataFrame:
        return lending_table(self.compiled, self.member_weights)

    def matrices(self) -> Iterator[tuple[Block, np.ndarray]]:
        """Each block with its fractional (T, Z) weights."""
        for block, weights in zip(self.compiled.blocks, self.solution.weights, strict=True):
            with Runner():
                matrix = weights.matrix(block)
            yield block, matrix

    def by_member(self) -> Iterator[tuple[Block, np.ndarray]]:
        """Each block with its (H, Z) weights or counts."""
        if self.rounded is None:
            return ((block, block.by_member(matrix)) for block, matrix in self.matrices())
        return ((block, draw.counts(block, by_member=True)) for block, draw in self.draws())

    def weight_frames(self) -> Iterator[pd.DataFrame]:
        """The fractional weights in long form, at most a seed area at a time."""
        for block, matrix in self.matrices():
            order = np.argsort(block.members)
            step = max(1, _WEIGHTS_AT_A_TIME // len(block.members))
            for start in range(0, len(block.zones), step):
                zones = slice(start, start + step)
                weights = block.by_member(matrix[:, zones])[order]
                yield layout.weights_frame(self.compiled, block.zones[zones], block.members[order], weights)
        if not self.compiled.blocks:
            yield layout.weights_frame(self.compiled, np.zeros(0, int), np.zeros(0, int), np.zeros((0, 0)))

    def draws(self) -> Iterator[tuple[Block, Draw]]:
        assert self.rounded is not None
        return zip(self.compiled.blocks, self.rounded.draws, strict=True)
