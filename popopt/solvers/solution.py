"""What every solver is told, and what it returns, in arrays."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from popopt.compile.arrays import Block, Compiled
from popopt.compile.programme import Programme
from popopt.model.divergences import Divergence
from popopt.runner import Runner
from popopt.solvers.dual import ClassDual, dual_of, factors

SUCCESS = ("optimal", "converged", "given")
TIME_LIMIT = "time_limit"  # the status of an answer that was cut short


@dataclass(frozen=True, eq=False)
class Weights:
    """A block's weights: the (T, Z) array itself, or the multipliers that give it under a divergence."""

    values: np.ndarray
    divergence: Divergence | None = None

    def matrix(self, block: Block) -> np.ndarray:
        if self.divergence is None:
            return self.values
        return dual_of(block, self.divergence).weights(self.values)

    def summed(self, block: Block) -> np.ndarray:
        """(T,) over the zones."""
        if factors(block, self.divergence):
            return ClassDual(block).flow(self.values).by_type
        return self.matrix(block).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Solution:
    solver: str
    status: str
    weights: tuple[Weights, ...]
    totals: np.ndarray
    iterations: int = 0
    prices: np.ndarray | None = None  # the derivative of the objective by each target
    objective: float | None = None
    lower_bound: float | None = None  # on the weighted miss of any weights within the hard targets and bounds
    history: dict[str, np.ndarray] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    multipliers: np.ndarray | None = None  # Newton's own, to start from: huge where a miss that comes first gave way
    least_miss: float | None = None  # the sum of priority times miss that a linear programme showed to be the least
    reconciled: np.ndarray | None = None  # the targets that were solved for, where they are not the user's own
    divergence: Divergence | None = None  # where Newton solved by one of popopt's own, and so can solve again

    @classmethod
    def of(cls, compiled: Compiled, matrices: list[np.ndarray], solver: str, status: str, **rest: Any) -> Solution:
        totals = compiled.gather([block.totals(x) for block, x in zip(compiled.blocks, matrices, strict=True)])
        return cls(solver, status, tuple(map(Weights, matrices)), totals, **rest)


class Start(NamedTuple):
    """An earlier answer, with the arrays of the problem that it answered."""

    compiled: Compiled
    solution: Solution
    relaxed: Solution | None = None  # for whole weights: the best fractional ones, within the bounds of `compiled`

    @property
    def multipliers(self) -> np.ndarray | None:
        """None for a fit that is only weights, as those of the classic methods are."""
        return self.solution.prices if self.solution.multipliers is None else self.solution.multipliers


@dataclass(frozen=True)
class SolverOptions:
    """How to solve, as opposed to what. None leaves the choice to the solver."""

    runner: Runner
    solver: str = "auto"
    tolerance: float | None = None
    max_iterations: int | None = None
    start: Start | None = None
    solver_options: Mapping[str, Any] | None = None  # the solver's own, under its own names
    time_limit: float | None = None  # seconds
    began: float = field(default_factory=time.time)  # by the wall clock, which other machines share

    @property
    def deadline(self) -> float:
        return math.inf if self.time_limit is None else self.began + self.time_limit

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.time(), 0.0)


class OutOfTime(Exception):
    """A solver has reached the time limit with no weights to show. `unfinished` makes an answer of what it has."""

    def __init__(
        self, programme: Programme | None = None, multipliers: np.ndarray | None = None, steps: int = 0
    ) -> None:
        self.programme, self.multipliers, self.steps = programme, multipliers, steps
