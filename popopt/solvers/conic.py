"""The cvxpy path: the definition of what a declaration means."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.errors import InputError, SolverError, UnsupportedError
from popopt.solvers.newton.penalty import narrowed
from popopt.solvers.solution import Settings, Solution

if TYPE_CHECKING:
    from popopt.model.problem import Problem
    from popopt.solvers.matrices import Matrices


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


def solve(problem: Problem, settings: Settings) -> Solution:
    import cvxpy as cp

    from popopt.solvers.matrices import Matrices

    compiled, cells = problem._compiled, problem._compiled.cells
    matrices = Matrices.of(compiled.blocks, len(cells))
    x = cp.Variable(len(matrices.prior), nonneg=True, integer=problem.integer)
    # Each residual is a variable, so that its defining constraint carries the shadow price.
    ids = np.flatnonzero(cells.specified)
    own, residual = cells[ids], cp.Variable(len(ids))
    defined = matrices.totals[ids] @ x - residual == own.value
    constraints, terms = [defined, *_bounds(problem, matrices, x)], []

    def miss(rows: np.ndarray) -> Any:
        size = cp.abs(residual[rows])
        return cp.pos(size - own.margin[rows]) if own.margin[rows].any() else size

    if len(rows := np.flatnonzero(own.hard & (own.margin == 0))):
        constraints.append(residual[rows] == 0)
    if len(rows := np.flatnonzero(own.hard & (own.margin > 0))):
        constraints.append(cp.abs(residual[rows]) <= own.margin[rows])
    if len(rows := np.flatnonzero(own.linear)):
        terms.append(own.linear[rows] @ miss(rows))
    if len(rows := np.flatnonzero(own.quadratic)):
        terms.append(cp.sum_squares(cp.multiply(np.sqrt(own.quadratic[rows]), residual[rows])))
    if problem.divergence is not None:
        # Scaling both x and the prior scales the divergence by as much.
        scaled = x if problem.divergence_weights is None else cp.multiply(matrices.stiffness, x)
        terms.append(problem.divergence.expression(scaled, matrices.stiffness * matrices.prior, matrices.size))
        constraints += problem.divergence.domain(x, matrices.prior, matrices.size)
    variables = Variables(compiled, matrices, x)
    terms += [term(variables) for term in problem.terms]
    for constraint in problem.constraints:
        made = constraint(variables)
        constraints += made if isinstance(made, list | tuple) else [made]

    lower_bound, iterations, notes = None, 0, ()
    if len(rows := np.flatnonzero(own.priority)):
        scale = compiled.control_scales[own.control]
        weight = (narrowed(own.priority * scale) / scale)[rows]
        first = _run(cp.Problem(cp.Minimize(weight @ miss(rows)), constraints), settings, "cvxpy")
        iterations = first.solver_stats.num_iters or 0
        constraints += _least_miss(first.value, weight, miss(rows))
        ratio = own.importance[rows] / weight
        lower_bound = max(float(first.value), 0.0) * float(ratio.min())
    model = cp.Problem(cp.Minimize(sum(terms)), constraints)
    try:
        final = _run(model, settings, settings.solver)
    except SolverError as error:
        # Clarabel can lose its way where the least miss leaves little room. SCS is slower, and does not.
        if settings.solver not in ("auto", "cvxpy") or "clarabel failed" not in str(error):
            raise
        final, notes = _run(model, settings, "scs"), ("Clarabel failed on this problem, so SCS solved it.",)  # type: ignore[assignment]
    prices = None
    if defined.dual_value is not None:
        prices = np.zeros(len(cells))
        prices[ids] = -defined.dual_value
    return Solution.of(
        compiled,
        matrices.unpack(np.round(x.value) if problem.integer else x.value),
        f"cvxpy/{final.solver_stats.solver_name.lower()}",
        "optimal" if final.status == cp.OPTIMAL else "inaccurate",
        iterations=int(iterations + (final.solver_stats.num_iters or 0)),
        prices=prices,
        objective=float(final.value),
        lower_bound=lower_bound,
        warnings=notes,
    )


def _least_miss(least: float, weight: np.ndarray, miss: Any) -> list[Any]:
    """Keep the weighted miss at its least. The slack leaves an interior point method an interior."""
    return [weight @ miss <= least + 1e-7 * (1 + least)]


def _bounds(problem: Problem, matrices: Matrices, x: Any) -> list[Any]:
    lower, upper = matrices.whole_bounds() if problem.integer else (matrices.lower, matrices.upper)
    floors, caps = np.flatnonzero(lower > 0), np.flatnonzero(np.isfinite(upper))
    constraints = [matrices.sums[floors] @ x >= lower[floors]] if len(floors) else []
    return constraints + ([matrices.sums[caps] @ x <= upper[caps]] if len(caps) else [])


def _run(model: Any, settings: Settings, solver: str) -> Any:
    import cvxpy as cp

    if not model.is_dcp():
        raise UnsupportedError("cvxpy cannot show the problem to be convex. Check your own terms and constraints.")
    linear = model.is_qp() and model.objective.expr.is_pwl()
    if solver in ("auto", "cvxpy"):
        solver = "highs" if linear else "clarabel"
    if model.is_mixed_integer() and not linear:
        raise UnsupportedError("whole weights need a linear objective. Use divergence None or AbsoluteChange().")
    tolerance, most = settings.tolerance or 1e-9, settings.max_iterations
    options: dict[str, Any] = {
        "highs": {"mip_rel_gap": 0.0},
        "clarabel": {
            "tol_gap_abs": tolerance,
            "tol_gap_rel": tolerance,
            "tol_feas": tolerance,
            "max_iter": most or 500,
        },
        "scs": {"eps_abs": max(tolerance, 1e-7), "eps_rel": max(tolerance, 1e-7), "max_iters": most or 200_000},
        "osqp": {"eps_abs": tolerance, "eps_rel": tolerance, "max_iter": most or 200_000, "polishing": True},
    }[solver]
    try:
        with warnings.catch_warnings(action="ignore"):  # an inaccurate answer shows in the status
            model.solve(solver=solver.upper(), **options)
    except cp.SolverError as error:
        raise SolverError(f"{solver} failed ({str(error).partition('. ')[0]}). Choose another solver.") from None
    if model.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        remedy = "Check your own constraints." if "infeasible" in model.status else "Raise `max_iterations`."
        raise SolverError(f"{solver} ended with the status {model.status}. {remedy}")
    return model
