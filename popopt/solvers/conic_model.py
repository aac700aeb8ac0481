"""A compiled problem in cvxpy's terms: the definition of what a declaration means."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from popopt.compile.programme import Programme
from popopt.model.divergences import SquaredShares
from popopt.solvers.matrices import Matrices
from popopt.solvers.own_parts import own_constraints, own_terms
from popopt.solvers.priorities import growth_of_prior, narrowed, problem_unit
from popopt.solvers.solution import Start
from popopt.solvers.starts import start_weights
from popopt.solvers.variables import Variables

_KEPT = 1e-6  # in the model's units


class ConicModel:
    """The declaration in cvxpy's terms, in units that keep its numbers near 1.

    The variables are the weights over a typical weight, and each residual in typical records over the same. A
    residual is a variable so that the constraint which defines it carries the shadow price.

    cvxpy takes no starting point, and its solvers begin at zero. So with a start, the variables are counted from there.
    """

    def __init__(self, programme: Programme, start: Start | None = None, in_households: bool = False) -> None:
        import cvxpy as cp

        compiled = programme.compiled
        self.matrices = matrices = Matrices.of(compiled.blocks, len(compiled.cells))
        cells = compiled.cells
        self.ids = np.flatnonzero(cells.hard | (cells.priority > 0) | cells.is_priced)
        self.cells, self.sizes = cells[self.ids], compiled.cell_sizes[self.ids]
        self.typical = 1.0
        if not (programme.integer or in_households):
            self.typical = float(matrices.prior.mean()) * growth_of_prior(compiled)
        self.cell_unit = self.typical * compiled.cell_scales[self.ids]
        self.cost_unit = self.typical * problem_unit(programme)

        pinned = matrices.pinned
        self.free = np.flatnonzero(np.isnan(pinned))
        self.own: Any = cp.Variable(max(len(self.free), 1), nonneg=True, integer=programme.integer)
        self.has_start = start is not None and len(self.free) > 0
        self.constraints: list[Any] = []
        self.terms: list[Any] = []
        origin = np.nan_to_num(pinned) / self.typical
        if start is not None and self.has_start:
            origin[self.free] = matrices.pack(list(start_weights(start, compiled)))[self.free] / self.typical
            self.own = origin[self.free] + cp.Variable(len(self.free))
            self.constraints.append(self.own >= 0)
        placing = (np.ones(len(self.free)), (self.free, np.arange(len(self.free))))
        spread = scipy.sparse.csr_array(placing, (len(pinned), self.own.size))
        self.x = spread @ self.own + np.nan_to_num(pinned) / self.typical

        if len(self.ids):
            totals = scipy.sparse.diags_array(self.typical / self.cell_unit) @ matrices.totals[self.ids]
            self.residual: Any = cp.Variable(len(self.ids))
            if self.has_start:
                self.residual += totals @ origin - self.cells.value / self.cell_unit
            self.defined = totals @ self.x - self.residual == self.cells.value / self.cell_unit
            self.constraints.append(self.defined)
        self._add_bounds(programme.integer)
        self._add_hard_targets()
        self._add_losses()
        self._add_divergence(programme)
        self._add_own(programme)

    def miss(self, rows: np.ndarray) -> Any:
        """In the cells' units."""
        import cvxpy as cp

        residual, margin, side = self.residual[rows], (self.cells.margin / self.cell_unit)[rows], self.cells.side[rows]
        if side.any():
            surplus, shortfall = cp.multiply(1.0 * (side <= 0), residual), cp.multiply(-1.0 * (side >= 0), residual)
            return cp.pos(cp.maximum(surplus, shortfall) - margin)
        return cp.pos(cp.abs(residual) - margin) if margin.any() else cp.abs(residual)

    def first_miss(self) -> Any:
        """The weighted sum of the misses that come first, with no gap between weights too wide for a solver."""
        rows = np.flatnonzero(self.cells.priority)
        return narrowed(self.cells.priority * self.cell_unit)[rows] @ self.miss(rows)

    def holds(self) -> bool:
        """Whether the variables have values that keep every constraint."""
        if self.x.value is None or not np.isfinite(self.x.value).all() or self.x.value.min() < -_KEPT:
            return False
        return all(np.max(constraint.violation()) <= _KEPT for constraint in self.constraints)

    def weights(self, integer: bool) -> list[np.ndarray]:
        x = self.x.value * self.typical
        return self.matrices.unpack(np.round(x) if integer else x)

    def multipliers(self, count: int) -> np.ndarray | None:
        """Those of all cells, in the problem's own units. None for whole weights."""
        result = np.zeros(count)
        if len(self.ids):
            if self.defined.dual_value is None:
                return None
            result[self.ids] = -self.defined.dual_value * self.cost_unit / self.cell_unit
        return result

    def _add_bounds(self, integer: bool) -> None:
        matrices = self.matrices
        lower, upper = matrices.whole_bounds() if integer else (matrices.lower, matrices.upper)
        is_fixed = lower == upper
        if len(rows := np.flatnonzero(is_fixed)):
            self.constraints.append(matrices.sums[rows] @ self.x == lower[rows] / self.typical)
        if len(rows := np.flatnonzero((lower > 0) & ~is_fixed)):
            self.constraints.append(matrices.sums[rows] @ self.x >= lower[rows] / self.typical)
        if len(rows := np.flatnonzero(np.isfinite(upper) & ~is_fixed)):
            self.constraints.append(matrices.sums[rows] @ self.x <= upper[rows] / self.typical)

    def _add_hard_targets(self) -> None:
        cells = self.cells
        margin = cells.margin / self.cell_unit
        is_exact = (margin == 0) & (cells.side == 0)
        if len(rows := np.flatnonzero(cells.hard & is_exact)):
            self.constraints.append(self.residual[rows] == 0)
        if len(rows := np.flatnonzero(cells.hard & ~is_exact & (cells.side >= 0))):
            self.constraints.append(self.residual[rows] >= -margin[rows])
        if len(rows := np.flatnonzero(cells.hard & ~is_exact & (cells.side <= 0))):
            self.constraints.append(self.residual[rows] <= margin[rows])

    def _add_losses(self) -> None:
        import cvxpy as cp

        cells, unit = self.cells, self.cell_unit
        root, has_room = np.sqrt(cells.quadratic / self.cost_unit) * unit, (cells.margin > 0) | (cells.side != 0)
        is_squared = (cells.quadratic > 0) & ~cells.is_huber
        if len(rows := np.flatnonzero((cells.linear > 0) & ~cells.is_huber)):
            self.terms.append((cells.linear * unit / self.cost_unit)[rows] @ self.miss(rows))
        if len(rows := np.flatnonzero(is_squared & ~has_room)):
            self.terms.append(cp.sum_squares(cp.multiply(root[rows], self.residual[rows])))
        if len(rows := np.flatnonzero(is_squared & has_room)):
            self.terms.append(cp.sum_squares(cp.multiply(root[rows], self.miss(rows))))
        if len(rows := np.flatnonzero(cells.is_huber)):
            # The miss is split in the cheapest way. cvxpy's own atom loses digits where the threshold is small.
            squared = cp.Variable(len(rows), nonneg=True)
            beyond = (cells.linear * unit / self.cost_unit)[rows] @ cp.pos(self.miss(rows) - squared)
            self.terms.append(cp.sum_squares(cp.multiply(root[rows], squared)) + beyond)
        if len(rows := np.flatnonzero(cells.relative)):
            total = self.residual[rows] + (cells.value / unit)[rows]
            weight = cells.relative * unit / self.cost_unit
            # An aim can be far too small for a cone. Up to a constant, the loss is that from any point, plus a line.
            point = self.sizes[rows]
            line = cp.multiply(np.log(point / cells.aim[rows]), total)
            self.terms.append(weight[rows] @ (cp.kl_div(total, point / unit[rows]) + line))

    def _add_divergence(self, programme: Programme) -> None:
        """Over the weights that are not pinned, unless it ties them all together."""
        import cvxpy as cp

        divergence, matrices = programme.divergence, self.matrices
        if divergence is None or not len(self.free):
            return
        if not divergence.mergeable:
            x = self.typical * self.x
            self.terms.append(divergence.expression(x, matrices.prior, matrices.size) / self.cost_unit)
            self.constraints += divergence.domain(x, matrices.prior, matrices.size)
            return
        # A sum of prior * f(x / prior) scales with the weights and the prior together. Shares do not change at all.
        prior, size = matrices.prior[self.free] / self.typical, matrices.size[self.free] / self.typical
        factor = 1.0 if isinstance(divergence, SquaredShares) else self.typical
        stiffness = matrices.stiffness[self.free]
        term = divergence.expression(cp.multiply(stiffness, self.own), stiffness * prior, size)
        self.terms.append(term * (factor / self.cost_unit))
        self.constraints += divergence.domain(self.own, prior, size)

    def _add_own(self, programme: Programme) -> None:
        self.variables = Variables(programme.compiled, self.matrices, self.typical * self.x)
        self.own_terms = own_terms(programme.terms, self.variables)
        self.terms += [term / self.cost_unit for term in self.own_terms]
        self.given_constraints = list(self.constraints)
        self.own_constraints = own_constraints(programme.constraints, self.variables)
        for made in self.own_constraints.values():
            self.constraints += made
