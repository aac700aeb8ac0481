"""After rounding: bring whole households back inside a user's own linear constraints, or name those that they break."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from popopt import labels
from popopt.rounding import goals
from popopt.rounding.listing import kinds_of
from popopt.rounding.pipeline import Draw, Fractional
from popopt.solvers.matrices import Matrices
from popopt.solvers.own_parts import can_hold, own_constraints
from popopt.solvers.variables import Variables

_KEPT = 1e-6
_MOST_VARIABLES, _NODES, _MOST_CHANGED = 50_000, 200, 2  # of the mending programme; copies of a record in a zone
_CHANGE = 1e-3  # what changing a household costs, beside the least costly unit of miss


class OwnConstraints:
    """The last step of rounding. Only the default rounder, which aims to keep all that holds, is allowed to mend."""

    def __init__(self, fractional: Fractional, functions: Sequence[Callable[[Any], Any]], seed: int) -> None:
        self.fractional, self.functions, self.seed = fractional, functions, seed
        self.compiled = fractional.compiled
        self.matrices = Matrices.of(self.compiled.blocks, len(self.compiled.cells))

    def __call__(self, draws: list[Draw], may_mend: bool) -> tuple[list[Draw], list[str]]:
        blocks = self.compiled.blocks
        broken = self._broken(draws)
        has_own_types = all(block.shape[0] == len(block.members) for block in blocks)
        if broken and may_mend and has_own_types and len(self.matrices.prior) <= _MOST_VARIABLES:
            draws = self._mended(draws) or draws
            broken = self._broken(draws)
        if not broken:
            return draws, []
        return draws, [f"whole households break your own {labels.some(broken)}. The fractional weights do not."]

    def _counts(self, draws: list[Draw]) -> np.ndarray:
        return self.matrices.pack([draw.counts(block) for draw, block in zip(draws, self.compiled.blocks, strict=True)])

    def _constraints(self, x: Any) -> dict[str, list[Any]]:
        return own_constraints(self.functions, Variables(self.compiled, self.matrices, x))

    def _broken(self, draws: list[Draw]) -> list[str]:
        import cvxpy as cp

        broken = []
        for name, parts in self._constraints(cp.Constant(self._counts(draws).astype(float))).items():
            if any(part.variables() for part in parts):
                broken += [] if can_hold(parts) else [name]
            elif (worst := max((float(np.max(part.violation())) for part in parts), default=0)) > _KEPT:
                broken.append(f"{name}, by {labels.amount(worst)}")
        return broken

    def _mended(self, draws: list[Draw]) -> list[Draw] | None:
        """The fewest changes that keep the linear constraints, and then the totals. None if HiGHS finds none."""
        import cvxpy as cp

        compiled, matrices, drawn = self.compiled, self.matrices, self._counts(draws)
        fitted = matrices.pack(
            [own.matrix(block) for own, block in zip(self.fractional.weights, compiled.blocks, strict=True)]
        )
        added, removed = (cp.Variable(len(drawn), integer=True) for _ in range(2))
        x = drawn + added - removed
        own = [part for parts in self._constraints(x).values() for part in parts]
        floor, cap = matrices.whole_bounds()
        capped = np.flatnonzero(np.isfinite(cap))
        rules = [part for part in own if cp.Problem(cp.Minimize(0), [part]).is_qp()]
        rules += [
            added >= 0,
            added <= _MOST_CHANGED * (fitted > _KEPT),
            removed >= 0,
            removed <= np.minimum(drawn, _MOST_CHANGED),
        ]
        rules += [self._by_zone() @ (added - removed) == 0, matrices.sums @ x >= floor]
        if len(capped):
            rules.append(matrices.sums[capped] @ x <= cap[capped])
        chance = np.random.default_rng(self.seed).uniform(1, 2, len(drawn))  # so that no record is always the one
        problem = cp.Problem(cp.Minimize(self._miss(x) + _CHANGE * chance @ (added + removed)), rules)
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver="HIGHS", mip_max_nodes=_NODES, mip_abs_gap=0.5)
        except cp.SolverError:
            return None
        if x.value is None or any(np.max(rule.violation()) > 1e-4 for rule in rules):
            return None
        parts = zip(draws, compiled.blocks, matrices.unpack(np.round(x.value)), strict=True)
        return [
            draw._replace(members=kinds_of(counts.astype(int)), totals=block.totals(counts))
            for draw, block, counts in parts
        ]

    def _by_zone(self) -> Any:
        """(zones, variables) sums."""
        zone = self.matrices.pack([np.broadcast_to(block.zones, block.shape) for block in self.compiled.blocks])
        return scipy.sparse.csr_array((np.ones(len(zone)), (zone, np.arange(len(zone)))))

    def _miss(self, x: Any) -> Any:
        import cvxpy as cp

        cells, scale = self.compiled.cells, goals.scales(self.compiled)[self.compiled.cells.control]
        low, high = goals.reachable(cells, self.fractional.totals, scale, least_miss=False)
        ids = np.flatnonzero(cells.specified)
        totals = self.matrices.totals[ids] @ x
        return goals.costs(cells, scale)[ids] @ (cp.pos(low[ids] - totals) + cp.pos(totals - high[ids]))
