"""The cvxpy path: settle the misses that come first, and hand the rest to one of cvxpy's solvers."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from popopt.compile.programme import Programme
from popopt.errors import SolverError, UnsupportedError
from popopt.solvers.classic.sweeps import restore_hard_targets
from popopt.solvers.conic_model import ConicModel
from popopt.solvers.least_miss import can_settle, least_miss_face, least_miss_solution, off_the_face, proven_bound
from popopt.solvers.priorities import narrowed
from popopt.solvers.solution import Solution, SolverOptions

_USUAL_TOLERANCE = 1e-7  # Clarabel is first asked for more, which it cannot always give
_TYPICAL_TOTAL = 100.0  # in the model's units
TAKE_A_START = ("scs", "osqp")  # an interior point method has no use for one


def solve(programme: Programme, options: SolverOptions) -> Solution:
    cells = programme.compiled.cells
    if options.solver not in TAKE_A_START:
        options = replace(options, start=None)
    if not cells.priority.any():
        return _solved(ConicModel(programme, options.start), programme, options)
    if not can_settle(programme):
        return _within_the_least_miss(programme, options)
    face = least_miss_face(programme)
    if programme.divergence is None and not (programme.terms or cells.is_priced.any()):
        return least_miss_solution(programme, face, "cvxpy/highs")
    solution = _solved(ConicModel(face.programme, options.start), programme, options)
    return replace(off_the_face(programme, face, solution), iterations=face.iterations + solution.iterations)


def _within_the_least_miss(programme: Programme, options: SolverOptions) -> Solution:
    """Where only cvxpy knows the feasible set: find the least miss, and then keep to it by one more constraint."""
    import cvxpy as cp

    compiled, model = programme.compiled, ConicModel(programme, options.start)
    rows = np.flatnonzero(model.cells.priority)
    weight = narrowed(model.cells.priority * model.cell_unit)[rows]
    miss = weight @ model.miss(rows)
    first = _run(cp.Problem(cp.Minimize(miss), model.constraints), options, "cvxpy")
    slopes = model.multipliers(len(compiled.cells))
    # The slack leaves an interior point method an interior.
    kept = miss <= first.value + 1e-7 * (1 + first.value)
    model.constraints.append(kept)
    solution = _solved(model, programme, options)
    prices = solution.prices
    if prices is not None and slopes is not None:
        prices = prices - float(kept.dual_value) * slopes  # the least miss moves with the targets too
    relaxed = Programme(compiled, None)
    return replace(
        solution,
        iterations=solution.iterations + (first.solver_stats.num_iters or 0),
        prices=prices,
        lower_bound=proven_bound(relaxed, least_miss_face(relaxed)),
    )


def _solved(model: ConicModel, programme: Programme, options: SolverOptions) -> Solution:
    import cvxpy as cp

    compiled = programme.compiled
    final, notes = _run_or_fall_back(cp.Problem(cp.Minimize(sum(model.terms)), model.constraints), options)
    weights = model.weights(programme.integer)
    if not programme.integer:
        weights = restore_hard_targets(compiled, weights)
    details = {"own_terms": float(sum(term.value for term in model.own_terms))} if model.own_terms else {}
    return Solution.of(
        compiled,
        weights,
        f"cvxpy/{final.solver_stats.solver_name.lower()}",
        "optimal" if final.status == cp.OPTIMAL else "inaccurate",
        iterations=int(final.solver_stats.num_iters or 0),
        prices=model.multipliers(len(compiled.cells)),
        details=details,
        warnings=notes,
    )


def _run_or_fall_back(model: Any, options: SolverOptions) -> tuple[Any, tuple[str, ...]]:
    """Clarabel can lose its way where the least miss leaves little room. SCS is slower, and does not."""
    try:
        _run(model, options, options.solver)
        is_by_default = options.tolerance is None and options.max_iterations is None
        if model.status != "optimal" and model.solver_stats.solver_name == "CLARABEL" and is_by_default:
            _run(model, replace(options, tolerance=_USUAL_TOLERANCE), options.solver)
        return model, ()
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
            if options.start is None:
                model.solve(solver=solver.upper(), **_native_options(solver, options))
            else:
                _solve_from_zero(model, solver.upper(), _native_options(solver, options))
    except cp.SolverError as error:
        raise SolverError(f"{solver} failed ({str(error).partition('. ')[0]}). Choose another solver.") from None
    if model.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        remedy = "Raise `max_iterations`, or choose another solver."
        if "infeasible" in model.status:
            remedy = "If you have constraints of your own, check those. Otherwise choose another solver."
        raise SolverError(f"{solver} ended with the status {model.status}. {remedy}")
    return model


def _solve_from_zero(model: Any, solver: str, native: dict[str, Any]) -> None:
    """Where the variables are counted from a start."""
    data, chain, inverse = model.get_problem_data(solver)
    earlier = {}
    if solver == "SCS":
        # It begins from the slacks of its cones, and takes them only as those of an earlier answer.
        earlier[solver] = {"x": np.zeros(len(data["c"])), "y": np.zeros(len(data["b"])), "s": data["b"]}
    # Near to a good start all numbers are small, and a tolerance relative to them would ask for more than before.
    native["eps_abs"] *= _TYPICAL_TOTAL
    model.unpack_results(chain.solver.solve_via_data(data, True, False, native, earlier), chain, inverse)
