"""The cvxpy path: the definition of what a declaration means."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.compile.programme import Programme
from popopt.errors import InputError, SolverError, UnsupportedError
from popopt.solvers.matrices import Matrices
from popopt.solvers.priorities import narrowed
from popopt.solvers.solution import Solution, SolverOptions


class Variables:
    """What a user's own cvxpy terms and constraints are written in."""

    def __init__(self, compiled: Compiled, matrices: Matrices, x: Any) -> None:
        self._compiled, self._matrices, self._x = compiled, matrices, x
        self.zones = compiled.zones.copy(deep=False)
        self.records = compiled.sample.records

    @cached_property
    def weights(self) -> Any:
        """The (zones, records) weights, in the order of the frames `zones` and `records`."""
        shape = len(self.zones), len(self.records)
        return (self._matrices.by_household(*shape) @ self._x).reshape(shape, order="C")

    def total(self, control: str) -> Any:
        """A control's totals: one for each area of its level, in the order in which `zones` lists them."""
        names = [known.name for known in self._compiled.controls]
        if names.count(control) != 1:
            raise InputError(f"no single control is called {control!r}. {labels.suggest(control, names)}")
        return self._matrices.totals[np.flatnonzero(self._compiled.cells.control == names.index(control))] @ self._x


class _Model:
    """The declaration in cvxpy's terms. Each residual is a variable, so that its definition carries the price."""

    def __init__(self, programme: Programme) -> None:
        import cvxpy as cp

        compiled = programme.compiled
        self.matrices = Matrices.of(compiled.blocks, len(compiled.cells))
        self.ids = np.flatnonzero(compiled.cells.specified)
        self.cells = compiled.cells[self.ids]
        self.x = cp.Variable(len(self.matrices.prior), nonneg=True, integer=programme.integer)
        self.residual = cp.Variable(len(self.ids))
        self.defined = self.matrices.totals[self.ids] @ self.x - self.residual == self.cells.value
        self.constraints = [self.defined]
        self.terms: list[Any] = []
        self._add_bounds(programme.integer)
        self._add_targets()
        self._add_divergence(programme)
        self._add_own(programme)

    def miss(self, rows: np.ndarray) -> Any:
        import cvxpy as cp

        size, margin = cp.abs(self.residual[rows]), self.cells.margin[rows]
        return cp.pos(size - margin) if margin.any() else size

    def _add_bounds(self, integer: bool) -> None:
        matrices = self.matrices
        lower, upper = matrices.whole_bounds() if integer else (matrices.lower, matrices.upper)
        if len(floors := np.flatnonzero(lower > 0)):
            self.constraints.append(matrices.sums[floors] @ self.x >= lower[floors])
        if len(caps := np.flatnonzero(np.isfinite(upper))):
            self.constraints.append(matrices.sums[caps] @ self.x <= upper[caps])

    def _add_targets(self) -> None:
        import cvxpy as cp

        cells, residual = self.cells, self.residual
        if len(rows := np.flatnonzero(cells.hard & (cells.margin == 0))):
            self.constraints.append(residual[rows] == 0)
        if len(rows := np.flatnonzero(cells.hard & (cells.margin > 0))):
            self.constraints.append(cp.abs(residual[rows]) <= cells.margin[rows])
        if len(rows := np.flatnonzero(cells.linear)):
            self.terms.append(cells.linear[rows] @ self.miss(rows))
        if len(rows := np.flatnonzero(cells.quadratic)):
            self.terms.append(cp.sum_squares(cp.multiply(np.sqrt(cells.quadratic[rows]), residual[rows])))

    def _add_divergence(self, programme: Programme) -> None:
        import cvxpy as cp

        divergence, matrices = programme.divergence, self.matrices
        if divergence is None:
            return
        scaled = self.x
        if any(block.stiffness is not None for block in programme.compiled.blocks):
            # Scaling both x and the prior scales the divergence by as much.
            scaled = cp.multiply(matrices.stiffness, self.x)
        self.terms.append(divergence.expression(scaled, matrices.stiffness * matrices.prior, matrices.size))
        self.constraints += divergence.domain(self.x, matrices.prior, matrices.size)

    def _add_own(self, programme: Programme) -> None:
        variables = Variables(programme.compiled, self.matrices, self.x)
        self.terms += [term(variables) for term in programme.terms]
        for constraint in programme.constraints:
            made = constraint(variables)
            self.constraints += made if isinstance(made, list | tuple) else [made]


def solve(programme: Programme, options: SolverOptions) -> Solution:
    import cvxpy as cp

    compiled, model = programme.compiled, _Model(programme)
    lower_bound, iterations = None, 0
    if len(rows := np.flatnonzero(model.cells.priority)):
        scale = compiled.control_scales[model.cells.control]
        weight = (narrowed(model.cells.priority * scale) / scale)[rows]
        first = _run(cp.Problem(cp.Minimize(weight @ model.miss(rows)), model.constraints), options, "cvxpy")
        iterations = first.solver_stats.num_iters or 0
        # Keep the weighted miss at its least. The slack leaves an interior point method an interior.
        model.constraints.append(weight @ model.miss(rows) <= first.value + 1e-7 * (1 + first.value))
        lower_bound = max(float(first.value), 0.0) * float((model.cells.importance[rows] / weight).min())
    final, notes = _run_or_fall_back(cp.Problem(cp.Minimize(sum(model.terms)), model.constraints), options)
    prices = None
    if model.defined.dual_value is not None:
        prices = np.zeros(len(compiled.cells))
        prices[model.ids] = -model.defined.dual_value
    return Solution.of(
        compiled,
        model.matrices.unpack(np.round(model.x.value) if programme.integer else model.x.value),
        f"cvxpy/{final.solver_stats.solver_name.lower()}",
        "optimal" if final.status == cp.OPTIMAL else "inaccurate",
        iterations=int(iterations + (final.solver_stats.num_iters or 0)),
        prices=prices,
        objective=float(final.value),
        lower_bound=lower_bound,
        warnings=notes,
    )


def _run_or_fall_back(model: Any, options: SolverOptions) -> tuple[Any, tuple[str, ...]]:
    """Clarabel can lose its way where the least miss leaves little room. SCS is slower, and does not."""
    try:
        return _run(model, options, options.solver), ()
    except SolverError as error:
        if options.solver not in ("auto", "cvxpy") or "clarabel failed" not in str(error):
            raise
    return _run(model, options, "scs"), ("Clarabel failed on this problem, so SCS solved it.",)


def _native_options(solver: str, options: SolverOptions) -> dict[str, Any]:
    """The tolerance and the limit under the names that each solver has for them."""
    most = options.max_iterations
    if solver == "highs":
        return {"mip_rel_gap": 0.0}
    if solver == "scs":
        tolerance = options.tolerance or 1e-7  # as a first-order method, it would take too long to get closer
        return {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": most or 200_000}
    tolerance = options.tolerance or 1e-9
    if solver == "osqp":
        return {"eps_abs": tolerance, "eps_rel": tolerance, "max_iter": most or 200_000, "polishing": True}
    return {"tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": tolerance, "max_iter": most or 500}


def _run(model: Any, options: SolverOptions, solver: str) -> Any:
    import cvxpy as cp

    if not model.is_dcp():
        raise UnsupportedError("cvxpy cannot show the problem to be convex. Check your own terms and constraints.")
    linear = model.is_qp() and model.objective.expr.is_pwl()
    if solver in ("auto", "cvxpy"):
        solver = "highs" if linear else "clarabel"
    if model.is_mixed_integer() and not linear:
        raise UnsupportedError("whole weights need a linear objective. Use divergence None or AbsoluteChange().")
    try:
        with warnings.catch_warnings(action="ignore"):  # an inaccurate answer shows in the status
            model.solve(solver=solver.upper(), **_native_options(solver, options))
    except cp.SolverError as error:
        raise SolverError(f"{solver} failed ({str(error).partition('. ')[0]}). Choose another solver.") from None
    if model.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        remedy = "Check your own constraints." if "infeasible" in model.status else "Raise `max_iterations`."
        raise SolverError(f"{solver} ended with the status {model.status}. {remedy}")
    return model
