"""Run a solver, audit its answer, and give that its status, objective and prices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.compile.programme import Programme
from popopt.errors import SolverError
from popopt.solvers.audit import TOLERANCE, Audit, audit
from popopt.solvers.choice import solver_named
from popopt.solvers.classic.sweeps import Sweeps
from popopt.solvers.newton import solver as newton
from popopt.solvers.rounds import LastRound, solve_in_rounds
from popopt.solvers.solution import SUCCESS, TIME_LIMIT, OutOfTime, Solution, SolverOptions
from popopt.solvers.unfinished import best_so_far, with_gap

_GROSS = 1e-3  # a bound that is broken by this share is no matter of tolerance


def optimise(solver: str, programme: Programme, options: SolverOptions) -> Solution:
    compiled, cells = programme.compiled, programme.compiled.cells
    if not compiled.blocks:
        totals = np.zeros(len(cells))
        return Solution(solver, "optimal", (), totals, objective=cells.loss(totals))
    options = replace(options, solver=solver)
    solved, solution, multipliers = _solved(programme, options)
    found = audit(solved, solution, options)
    may_try_again = found.doubts and solver == "newton" and solved is programme and solution.status != TIME_LIMIT
    if may_try_again and (again := newton.second_attempt(programme, options, solution)) is not None:
        solution, multipliers, found = again, again.prices, audit(programme, again, options)
    if solution.status == TIME_LIMIT:
        reached = found.divergence + solved.compiled.cells.loss(found.totals) + solution.details.get("own_terms", 0.0)
        solution, multipliers = with_gap(solved, replace(solution, totals=found.totals), reached, options.runner), None
    return _vouched(programme, _judged(solved.compiled, solution, found, options), found, multipliers)


def adopt(programme: Programme, solution: Solution, options: SolverOptions) -> Solution:
    """As `optimise`, for weights that the user has solved for."""
    found = audit(programme, solution, options)
    return _vouched(programme, _judged(programme.compiled, solution, found, options), found, None)


def _solved(programme: Programme, options: SolverOptions) -> LastRound:
    engine = solver_named(options.solver).solve
    try:
        if programme.compiled.cells.relative_priority.any():
            return solve_in_rounds(engine, programme, options)
        solution = engine(programme, options)
        return LastRound(programme, solution, solution.prices)
    except OutOfTime as stop:
        return LastRound(stop.programme or programme, best_so_far(programme, options, stop), None)


def _vouched(programme: Programme, solution: Solution, found: Audit, multipliers: np.ndarray | None) -> Solution:
    compiled, cells = programme.compiled, programme.compiled.cells
    prices = None if multipliers is None else _prices(compiled, multipliers, solution.totals)
    objective = solution.objective
    if objective is None:
        objective = found.divergence + cells.loss(solution.totals) + solution.details.get("own_terms", 0.0)
        if prices is not None:
            objective += _cost_of_last_digits(compiled, prices, solution.totals)
    return replace(solution, objective=objective, prices=prices)


def sweep(sweeps: Sweeps, options: SolverOptions) -> Solution:
    solution = sweeps.solve(options)
    return _judged(sweeps.compiled, solution, audit(Programme(sweeps.compiled, None), solution, options), options)


def _judged(compiled: Compiled, solution: Solution, found: Audit, options: SolverOptions) -> Solution:
    """The solution with the status that it deserves. One that is plainly wrong does not get out."""
    ended = f"{solution.solver} ended ({solution.status})"
    remedy = "Raise `max_iterations`, or choose another solver or method."
    gross = np.intersect1d(found.broken, compiled.cells.broken(found.totals))
    if len(gross) or not np.isfinite(found.totals).all():
        missed = labels.some(map(compiled.describe, found.broken))
        raise SolverError(f"{ended} without meeting the hard targets {missed}. {remedy}")
    if found.beyond_bounds > max(_GROSS, options.tolerance or 0):
        raise SolverError(f"{ended} with weights outside their bounds. {remedy}")

    solution = replace(solution, totals=found.totals)
    if found.doubts and solution.status in SUCCESS:
        note = f"the answer of {solution.solver} is inaccurate: {'; '.join(found.doubts)}. Try another solver."
        solution = replace(solution, status="inaccurate", warnings=(*solution.warnings, note))
    elif solution.status not in SUCCESS and not solution.warnings:
        ending = f"its status is {solution.status} after {solution.iterations} iterations"
        note = f"{solution.solver} did not converge: {ending}."
        solution = replace(solution, warnings=(note,))
    return solution


def _prices(compiled: Compiled, multipliers: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The derivative of the objective by each target. Mostly that is the multiplier."""
    cells = compiled.cells
    # Where no record adds to a cell, only its own loss moves.
    prices = np.where(compiled.supported | ~cells.is_priced, multipliers, -cells.slopes(totals))
    by_aim = cells.relative * (1 - totals / cells.aim) * (cells.value == cells.aim)
    return np.where(cells.relative > 0, by_aim, prices)


def _cost_of_last_digits(compiled: Compiled, prices: np.ndarray, totals: np.ndarray) -> float:
    """What the objective would rise by if the targets that hold within the tolerance held exactly.

    Under large prices, the solver's last digits would otherwise hide how the objective moves with the targets.
    """
    cells = compiled.cells
    lacking = cells.value - np.sign(prices) * cells.margin - totals
    holds = (cells.hard | (cells.priority > 0)) & (np.abs(lacking) <= compiled.noise(TOLERANCE))
    return float(prices[holds] @ lacking[holds])
