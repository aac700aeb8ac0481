"""The result of solving a problem."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popopt.compile.arrays import Block, Compiled
from popopt.population.layout import weights_frame
from popopt.runner import Runner
from popopt.solvers.limits import require_memory
from popopt.solvers.solution import SUCCESS, Solution

if TYPE_CHECKING:
    from popopt.model.problem import Problem
    from popopt.population.population import Population


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Fractional weights and how well they meet the targets. It cannot be changed: each frame is a new copy."""

    _compiled: Compiled
    _solution: Solution
    method: str
    _times: Mapping[str, float]
    problem: Problem | None = None  # None in a fit that was loaded
    _rounding: str | None = None

    def __repr__(self) -> str:
        return (
            f"Fit(method={self.method!r}, solver={self.solver!r}, status={self.status!r}, "
            f"weighted_miss={self.weighted_miss:.6g})"
        )

    @property
    def solver(self) -> str:
        return self._solution.solver

    @property
    def status(self) -> str:
        """Success: ``optimal``, ``converged``, ``given``. If not: ``corner``, ``iteration_limit``, ``inaccurate``."""
        return self._solution.status

    @property
    def converged(self) -> bool:
        return self.status in SUCCESS

    @property
    def iterations(self) -> int:
        return self._solution.iterations

    @property
    def objective(self) -> float | None:
        """The divergence plus the losses that have a weight. Misses that come first are in `weighted_miss`."""
        return self._solution.objective

    @property
    def weighted_miss(self) -> float:
        """The sum over soft cells of the miss, times the importance over the median importance."""
        return self._compiled.cells.weighted_miss(self._solution.totals)

    @property
    def lower_bound(self) -> float | None:
        """A weighted miss that no weights within the hard targets and bounds can beat, if the solver gives one."""
        bound = self._solution.lower_bound
        return None if bound is None else min(bound, self.weighted_miss)

    @property
    def times(self) -> Mapping[str, float]:
        return MappingProxyType(dict(self._times))

    @property
    def details(self) -> Mapping[str, Any]:
        """Figures of the method's own, such as IPU's delta or an integer programme's gap."""
        return MappingProxyType(dict(self._solution.details))

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._compiled.warnings + self._solution.warnings

    @property
    def history(self) -> pd.DataFrame:
        """The ``error`` at each recorded ``iteration``."""
        return pd.DataFrame(self._solution.history or dict.fromkeys(("iteration", "error"), np.zeros(0)))

    @property
    def residuals(self) -> pd.DataFrame:
        """Control, level, zone, target, fitted and residual (fitted less target) of every specified cell."""
        totals = self._solution.totals
        return self._compiled.frame(fitted=totals, residual=totals - self._compiled.cells.value)

    @property
    def shadow_prices(self) -> pd.DataFrame:
        """How much the objective rises for one more unit of each target. NaN for a method with no objective."""
        prices = self._solution.prices
        return self._compiled.frame(
            shadow_price=np.full(len(self._compiled.cells), np.nan) if prices is None else prices
        )

    @property
    def weights(self) -> pd.DataFrame:
        """The zone levels, ``seed_household_id`` and ``weight``, for each zone and each record that it may use."""
        rows = sum(len(block.members) * len(block.zones) for block in self._compiled.blocks)
        require_memory(80 * rows, f"a frame of {rows:,} weights", "Use iter_weights() or household_weights.")
        return pd.concat(list(self.iter_weights()), ignore_index=True)

    def iter_weights(self) -> Iterator[pd.DataFrame]:
        """`weights` in parts of at most a seed area."""
        for block, matrix in self._matrices():
            order, step = np.argsort(block.members), max(1, 2_000_000 // len(block.members))
            for start in range(0, len(block.zones), step):
                zones = slice(start, start + step)
                weights = block.by_member(matrix[:, zones])[order]
                yield weights_frame(self._compiled, block.zones[zones], block.members[order], weights)
        if not self._compiled.blocks:
            yield weights_frame(self._compiled, np.zeros(0, int), np.zeros(0, int), np.zeros((0, 0)))

    @property
    def household_weights(self) -> pd.Series:
        """Each sample record's weight, summed over zones, by id."""
        total = np.zeros(len(self._compiled.sample))
        for block, matrix in self._matrices():
            total[block.members] += matrix.sum(axis=1)[block.member_type] * block.member_share
        return pd.Series(total, self._compiled.sample.ids, name="weight")

    def _by_member(self) -> Iterator[tuple[Block, np.ndarray]]:
        return ((block, block.by_member(matrix)) for block, matrix in self._matrices())

    def _matrices(self) -> Iterator[tuple[Block, np.ndarray]]:
        for block, weights in zip(self._compiled.blocks, self._solution.weights, strict=True):
            with Runner():
                matrix = weights.matrix(block)
            yield block, matrix

    def round(
        self,
        rounding: str | None = None,
        options: Mapping[str, Any] | None = None,
        *,
        seed: int = 0,
        workers: int = 1,
        client: Any = None,
    ) -> Population:
        """Whole households, by the named rounder (see `rounders`). The default is ``balanced``."""
        from popopt.rounding.pipeline import round_fit

        with Runner(workers, client) as runner:
            return round_fit(self, rounding, options or {}, seed, runner)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, with the sample in it, that `load_fit` reads."""
        from popopt.io.fit_file import save_fit

        save_fit(self, path)

    @staticmethod
    def from_weights(problem: Problem, weights: pd.DataFrame) -> Fit:
        """Weights from elsewhere, to be scored or rounded.

        ``weights`` has a column for the smallest level and one of sample ids (``seed_household_id``, or the sample's
        own name for it). Without a ``weight`` column each row counts once.
        """
        from popopt.solvers.given import fit_from_weights

        return fit_from_weights(problem, weights)
