"""The result of solving a problem."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.compile.given import read_weights
from popopt.memory import require_memory
from popopt.model.declaration import Declaration
from popopt.model.sample import Sample
from popopt.output.options import Output
from popopt.output.outcome import Outcome
from popopt.output.saved_fit import SavedFit, read_fit, write_fit
from popopt.registry import Rounder, find_rounder
from popopt.rounding.pipeline import DEFAULT_ROUNDER, Fractional, require_roundable, round_blocks
from popopt.runner import Runner
from popopt.solvers.solution import Solution
from popopt.synthesis.checks.warnings import warnings_of
from popopt.synthesis.own_constraints import OwnConstraints
from popopt.synthesis.population import Population
from popopt.synthesis.presentation import Papers, Presented
from popopt.synthesis.whole_weights import ready_to_round

if TYPE_CHECKING:
    from popopt.synthesis.problem import Problem

OWN_CONSTRAINTS = "own_constraints"  # in the details: how many there were


@dataclass(frozen=True, eq=False)
class Background:
    """How a fit came about, beyond its problem."""

    asked: Declaration | None = None  # the problem before any preparation: its warnings are the fit's
    notes: tuple[str, ...] = ()  # of the preparation and the settings
    changes: pd.DataFrame | None = None
    published: Declaration | None = None  # the problem before its tables were scaled: the fit is measured against it
    output: Output = field(default_factory=Output)
    declared: Declaration | None = None  # as it was solved

    @property
    def warnings(self) -> tuple[str, ...]:
        """The checks behind these take time, and so wait until someone asks."""
        if self.asked is None:
            return self.notes
        return tuple(dict.fromkeys([*warnings_of(self.asked), *self.notes]))

    def noting(self, *notes: str) -> Background:
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Presented):
    """Fractional weights and how well they meet the targets. It cannot be changed: each frame is a new copy."""

    _compiled: Compiled
    _solution: Solution
    method: str
    _times: Mapping[str, float]
    problem: Problem | None = None  # None in a fit that was loaded
    _rounding: str | None = None  # the method's own rounder
    _background: Background = field(default_factory=Background)

    def __repr__(self) -> str:
        return (
            f"Fit(method={self.method!r}, solver={self.solver!r}, status={self.status!r}, "
            f"weighted_miss={self.weighted_miss:.6g})"
        )

    @cached_property
    def _outcome(self) -> Outcome:
        return Outcome(self._compiled, self._solution, self.method)

    @property
    def _papers(self) -> Papers:
        compiled = replace(self._compiled, warnings=self._background.warnings)
        saved = SavedFit(replace(self._outcome, compiled=compiled), self._times, self._rounding)
        return Papers(
            saved, self.warnings, self._background.changes, self._background.output, self._background.declared
        )

    @property
    def solver(self) -> str:
        return self._solution.solver

    @property
    def status(self) -> str:
        """Success: ``optimal``, ``converged``, ``given``.

        If not: ``corner``, ``iteration_limit``, ``time_limit`` or ``inaccurate``.
        """
        return self._solution.status

    @property
    def converged(self) -> bool:
        return self._outcome.converged

    @property
    def iterations(self) -> int:
        return self._solution.iterations

    @property
    def objective(self) -> float | None:
        """The divergence plus the losses that have a weight. Misses that come first are in `weighted_miss`.

        Where there is nothing else to minimise, it is the weighted miss.
        """
        return self._solution.objective

    @property
    def weighted_miss(self) -> float:
        """The sum over soft cells of the miss, times the importance over the median importance."""
        return self._outcome.weighted_miss

    @property
    def lower_bound(self) -> float | None:
        """A weighted miss that no weights within the hard targets and bounds can beat, if the solver gives one."""
        return self._outcome.lower_bound

    @property
    def times(self) -> Mapping[str, float]:
        return MappingProxyType(dict(self._times))

    @property
    def details(self) -> Mapping[str, Any]:
        """Figures of the method's own, such as IPU's delta or an integer programme's gap."""
        return MappingProxyType(dict(self._solution.details))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The faults that `Problem.check` finds, the settings that had no effect, and what the solver has to say."""
        return self._background.warnings + self._solution.warnings

    @property
    def history(self) -> pd.DataFrame:
        """The ``error`` at each recorded ``iteration``."""
        return pd.DataFrame(self._solution.history or dict.fromkeys(("iteration", "error"), np.zeros(0)))

    @property
    def residuals(self) -> pd.DataFrame:
        """Control, level, zone, target, fitted and residual (fitted less target) of every specified cell.

        After `scale_tables`, the target is the user's own, and the one that was solved for is under ``reconciled``.
        A problem with limits or ratios also has each cell's ``relation``, and its ``miss`` in records or amounts.
        """
        fitted = self._outcome.fitted
        return self._outcome.cell_frame(fitted=fitted, residual=fitted - self._compiled.cells.stated)

    @property
    def scaled_tables(self) -> pd.DataFrame:
        """Each table that `scale_tables` changed: in how many areas, its sum before and after, and the factors."""
        return self._outcome.scaled_tables.copy()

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
        return self._outcome.weight_frames()

    @property
    def household_weights(self) -> pd.Series:
        """Each sample record's weight, summed over zones, by id."""
        return pd.Series(self._outcome.household_weights, self._compiled.sample.ids, name="weight", copy=True)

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
        with Runner(workers, client) as runner:
            return round_fit(self, rounding, options or {}, seed, runner)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, with the sample in it, that `load_fit` reads."""
        write_fit(path, self._papers.saved)

    @staticmethod
    def from_weights(problem: Problem, weights: pd.DataFrame) -> Fit:
        """Weights from elsewhere, to be scored or rounded.

        ``weights`` has a column for the smallest level and one of sample ids (``seed_household_id``, or the sample's
        own name for it). Without a ``weight`` column each row counts once.
        """
        compiled, matrices = read_weights(compiled_of(problem), weights)
        solution = Solution.of(compiled, matrices, "none", "given")
        return Fit(compiled, solution, "given", {}, problem, None, Background(notes=compiled.warnings))


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read what `Fit.save` wrote. The fit can be inspected, rounded and used as a start; its ``problem`` is None."""
    outcome, times, rounding = read_fit(path)
    background = Background(notes=outcome.compiled.warnings)
    return Fit(outcome.compiled, outcome.solution, outcome.method, times, None, rounding, background)


def round_fit(
    fit: Fit, rounding: str | Rounder | None, options: Mapping[str, Any], seed: int, runner: Runner
) -> Population:
    began = time.perf_counter()
    solution = fit._solution
    compiled = fit._compiled
    if solution.reconciled is not None:
        compiled = replace(compiled, cells=replace(compiled.cells, value=solution.reconciled))
    rounding = rounding or fit._rounding or DEFAULT_ROUNDER
    fractional = Fractional(compiled, solution.weights, solution.totals, is_optimal=fit.status == "optimal")
    if find_rounder(rounding).name == DEFAULT_ROUNDER:
        require_roundable(compiled)
        fractional = ready_to_round(compiled, solution, runner)
    declared, amend = fit._background.declared, None
    if declared is not None and declared.constraints and compiled.blocks:
        amend = OwnConstraints(fractional, declared.constraints, seed)
    rounded = round_blocks(fractional, rounding, options, seed, runner, amend)
    if declared is None and solution.details.get(OWN_CONSTRAINTS):
        unchecked = "a saved fit does not hold your own constraints, so whole households may break them."
        rounded = rounded._replace(warnings=(*rounded.warnings, unchecked))
    times = MappingProxyType({"round": time.perf_counter() - began})
    return Population(fit, rounded.rounder, rounded.seed, rounded.draws, rounded.totals, times, rounded.warnings)


def with_sample(fit: Fit, sample: Sample) -> Fit:
    """The same weights, on the same records with other attributes."""
    return replace(fit, _compiled=replace(fit._compiled, sample=sample))


def notes_of(fit: Fit) -> tuple[str, ...]:
    """The warnings that come from the method and the settings, and not from the problem or the solver."""
    return fit._background.notes
