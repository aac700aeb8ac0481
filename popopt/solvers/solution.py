"""What every solver is told, and what it returns, in arrays."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from popopt.compile.arrays import Block, Compiled
from popopt.model.divergences import Divergence
from popopt.runner import Runner
from popopt.solvers.dual import dual_of

SUCCESS = ("optimal", "converged", "given")


@dataclass(frozen=True, eq=False)
class Weights:
    """A block's weights: the (T, Z) array itself, or the multipliers that give it under a divergence."""

    values: np.ndarray
    divergence: Divergence | None = None

    def matrix(self, block: Block) -> np.ndarray:
        if self.divergence is None:
            return self.values
        return dual_of(block, self.divergence).weights(self.values)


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

    @classmethod
    def of(cls, compiled: Compiled, matrices: list[np.ndarray], solver: str, status: str, **rest: Any) -> Solution:
        totals = compiled.gather([block.totals(x) for block, x in zip(compiled.blocks, matrices, strict=True)])
        return cls(solver, status, tuple(map(Weights, matrices)), totals, **rest)


class Start(NamedTuple):
    """An earlier answer, with the arrays of the problem that it answered."""

    compiled: Compiled
    solution: Solution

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
