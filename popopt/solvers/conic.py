"""The cvxpy path: settle the misses that come first, and hand the rest to one of cvxpy's solvers."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from popopt.compile.programme import Programme
from popopt.errors import InputError, SolverError, UnsupportedError
from popopt.solvers.classic.sweeps import restore_hard_targets
from popopt.solvers.conic_model import ConicModel
from popopt.solvers.cvxpy_solvers import TUNED, cvxpy_name, native_options
from popopt.solvers.least_miss import can_settle, least_miss_face, least_miss_solution, off_the_face, proven_bound
from popopt.solvers.own_parts import refuse_own_constraints
from popopt.solvers.solution import TIME_LIMIT, OutOfTime, Solution, SolverOptions

_USUAL_TOLERANCE = 1e-7  # Clarabel is first asked for more, which it cannot always give
_TYPICAL_TOTAL = 100.0  # in the model's units
TAKE_A_START = ("scs", "osqp")  # an interior point method has no use for one


def solve(programme: Programme, options: SolverOptions) -> Solution:
    cells = programme.compiled.cells
    options = replace(options, solver=cvxpy_name(options.solver))
    if options.solver not in TAKE_A_START:
        options = replace(options, start=None)
    if not cells.priority.any():
        return _solved(ConicModel(programme, options.start), programme, options)
    is_only_a_miss = programme.divergence is None and not (programme.terms or cells.is_priced.any())
    # A solver that is named does the work itself, also where HiGHS could.
    if not can_settle(programme) or (is_only_a_miss and options.solver not in ("cvxpy", *TUNED)):
        return _within_the_least_miss(programme, options)
    face = least_miss_face(programme, options.deadline, native=options.solver_options if is_only_a_miss else None)
    if is_only_a_miss:
        return least_miss_solution(programme, face, "cvxpy/highs")
    try:
        solution = _solved(ConicModel(face.programme, options.start), programme, options)
    except OutOfTime:
        solution = Solution.of(programme.compiled, face.weights, "cvxpy/highs", TIME_LIMIT)
    return replace(off_the_face(programme, face, solution), iterations=face.iterations + solution.iterations)


def _within_the_least_miss(programme: Programme, options: SolverOptions) -> Solution:
    """Where only cvxpy knows the feasible set: find the least miss, and then keep to it by one more constraint."""
    compiled, model = programme.compiled, ConicModel(programme, options.start)
    miss = model.first_miss()
    if not model.terms:
        solution = _solved(model, programme, options, miss)
        least = compiled.cells.weighted_miss(solution.totals)
        return replace(
            solution, prices=None, objective=least, lower_bound=least if solution.status == "optimal" else None
        )
    first = least_of(model, miss, replace(options, solver_options=None))
    slopes = model.multipliers(len(compiled.cells))
    model.constraints.append(kept := miss <= with_slack(first.value))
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


def least_of(model: ConicModel, miss: Any, options: SolverOptions) -> Any:
    """The solved cvxpy problem of the misses that come first."""
    import cvxpy as cp

    with _naming_own_constraints(model):
        first = _run(cp.Problem(cp.Minimize(miss), model.constraints), options, "cvxpy")
    if first.status == cp.USER_LIMIT:
        raise OutOfTime
    return first


def with_slack(least: float) -> float:
    """That leaves an interior point method an interior."""
    return least + 1e-7 * (1 + least)


class _Infeasible(SolverError):
    pass


@contextmanager
def _naming_own_constraints(model: ConicModel) -> Iterator[None]:
    try:
        yield
    except _Infeasible:
        refuse_own_constraints(model.given_constraints, model.own_constraints)
        raise


def _solved(model: ConicModel, programme: Programme, options: SolverOptions, objective: Any = None) -> Solution:
    import cvxpy as cp

    compiled = programme.compiled
    objective = sum(model.terms) if objective is None else objective
    with _naming_own_constraints(model):
        final, notes = _run_or_fall_back(cp.Problem(cp.Minimize(objective), model.constraints), options)
    status = "optimal" if final.status == cp.OPTIMAL else "inaccurate" if options.seconds_left else TIME_LIMIT
    if status == TIME_LIMIT and not model.holds():
        raise OutOfTime(programme, model.multipliers(len(compiled.cells)), int(final.solver_stats.num_iters or 0))
    weights = model.weights(programme.integer)
    if not programme.integer:
        weights = restore_hard_targets(compiled, weights)
    details = {"own_terms": float(sum(term.value for term in model.own_terms))} if model.own_terms else {}
    return Solution.of(
        compiled,
        weights,
        f"cvxpy/{final.solver_stats.solver_name.lower()}",
        status,
        iterations=int(final.solver_stats.num_iters or 0),
        prices=model.multipliers(len(compiled.cells)),
        details=details,
        warnings=notes,
    )


def _run_or_fall_back(model: Any, options: SolverOptions) -> tuple[Any, tuple[str, ...]]:
    """Clarabel can lose its way where the least miss leaves little room. SCS is slower, and does not."""
    try:
        _run(model, options, options.solver)
        is_by_default = (
            not (options.tolerance or options.max_iterations or options.solver_options) and options.seconds_left
        )
        if model.status != "optimal" and model.solver_stats.solver_name == "CLARABEL" and is_by_default:
            _run(model, replace(options, tolerance=_USUAL_TOLERANCE), options.solver)
        return model, ()
    except SolverError as error:
        if options.solver not in ("auto", "cvxpy") or options.solver_options or "clarabel failed" not in str(error):
            raise
    return _run(model, options, "scs"), ("Clarabel failed on this problem, so SCS solved it.",)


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
                model.solve(solver=solver.upper(), **native_options(solver, options))
            else:
                _solve_from_zero(model, solver.upper(), native_options(solver, options))
    except (TypeError, ValueError, KeyError, AttributeError) as error:
        if not options.solver_options:
            raise
        raise InputError(f"{solver} does not take these `solver_options` ({error}). Correct them.") from None
    except cp.SolverError as error:
        if not options.seconds_left:
            raise OutOfTime from None
        if any(words in str(error) for words in ("cannot solve", "not MIP-capable", "do not support the cones")):
            raise UnsupportedError(f"the solver {solver} cannot take this kind of problem. Use solver auto.") from None
        raise SolverError(f"{solver} failed ({str(error).partition('. ')[0]}). Choose another solver.") from None
    if model.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or (
        model.status == cp.USER_LIMIT and not options.seconds_left
    ):
        return model
    if not options.seconds_left:
        raise OutOfTime
    ending = f"{solver} ended with the status {model.status}."
    if "infeasible" in model.status:
        raise _Infeasible(f"{ending} Choose another solver.")
    raise SolverError(f"{ending} Raise `max_iterations`, or choose another solver.")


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
