"""Apply a method, choose a solver that can take the problem, and vouch for what comes back."""

from __future__ import annotations

import importlib
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from popopt import labels, registry
from popopt.compile.arrays import Compiled
from popopt.errors import InputError, SolverError, UnsupportedError
from popopt.model.divergences import SquaredShares
from popopt.model.fit import Fit
from popopt.model.losses import require_positive
from popopt.model.problem import Problem
from popopt.prepare import infeasibility
from popopt.solvers import limits
from popopt.solvers.solution import SUCCESS, Settings, Solution

_MODULES = {
    "newton": "newton.solver", "highs": "integer", "active-set": "active_set",
    "cvxpy": "conic", "clarabel": "conic", "scs": "conic", "osqp": "conic",
}  # fmt: skip
SOLVERS = ("auto", *_MODULES)


def solve(problem: Problem, name: str | None, options: Mapping[str, Any], settings: Settings) -> Fit:
    began = time.perf_counter()
    _check_settings(settings)
    declared, rounding = problem, None
    result: Problem | tuple[Compiled, Solution] = problem
    if name is not None:
        method = registry.find_method(name)
        name, rounding = method.name, method.rounding
        result = method.apply(problem, options, settings)
    elif options:
        raise InputError(f"the options {labels.some(options)} need a method. Name one.")
    if isinstance(result, Problem):
        problem = result
        compiled, solution = _as_declared(declared._compiled, problem._compiled, _optimise(problem, settings))
    elif isinstance(result, tuple):
        compiled, solution = result
    else:
        raise InputError(f"the method {name} must return a Problem, not {type(result).__name__}.")
    broken = compiled.cells.broken(solution.totals)
    if len(broken):
        infeasibility.explain(problem)
        raise SolverError(
            f"{name or solution.solver} ended ({solution.status}) without meeting the hard targets "
            f"{labels.some(map(compiled.describe, broken))}. Raise `max_iterations`, or use the method entropy."
        )
    if solution.status not in SUCCESS and not solution.warnings:
        note = (
            f"{name or solution.solver} did not converge: "
            f"its status is {solution.status} after {solution.iterations} iterations."
        )
        solution = replace(solution, warnings=(note,))
    return Fit(compiled, solution, name or "declared", {"solve": time.perf_counter() - began}, declared, rounding)


def _as_declared(declared: Compiled, solved: Compiled, solution: Solution) -> tuple[Compiled, Solution]:
    """A method may weigh the targets in its own way. The miss is still reported by the user's importances."""
    same = declared.controls == solved.controls and len(declared.cells) == len(solved.cells)
    if not same or np.array_equal(declared.cells.importance, solved.cells.importance):
        return solved, solution
    cells = replace(solved.cells, importance=declared.cells.importance)
    return replace(solved, cells=cells), replace(solution, lower_bound=None)


def _check_settings(settings: Settings) -> None:
    if settings.solver not in SOLVERS:
        raise InputError(f"there is no solver {settings.solver!r}. {labels.suggest(settings.solver, SOLVERS)}")
    for name in ("tolerance", "max_iterations"):
        if getattr(settings, name) is not None:
            require_positive(name, getattr(settings, name))
    if not isinstance(settings.start, Fit | None):
        raise InputError("`start` must be a Fit.")


def obstacle(solver: str, problem: Problem) -> str | None:
    """Why a solver cannot take a problem, if it cannot."""
    cells, divergence = problem._compiled.cells, problem.divergence
    if _MODULES[solver] == "conic":
        return None
    if problem.terms or problem.constraints:
        return "it takes no cvxpy terms or constraints"
    if solver == "highs":
        mixed = cells.quadratic.any() or (cells.priority.any() and cells.linear.any())
        return "it minimises one absolute miss, with no divergence" if divergence is not None or mixed else None
    if problem.integer:
        return "it finds no whole weights"
    if solver == "active-set":
        fits = isinstance(divergence, SquaredShares) and not (cells.priority + cells.linear + cells.margin).any()
        return None if fits else "it needs QUAD's divergence, and targets that are hard or squared"
    if divergence is None or not divergence._has_conjugate:
        return f"it needs a divergence with a conjugate, which {type(divergence).__name__} lacks"
    return None


def _optimise(problem: Problem, settings: Settings) -> Solution:
    solver, compiled = settings.solver, problem._compiled
    if solver == "auto":
        solver = next(name for name in ("newton", "highs", "cvxpy") if obstacle(name, problem) is None)
    if (reason := obstacle(solver, problem)) is not None:
        raise UnsupportedError(f"the solver {solver} cannot take this problem: {reason}. Use solver auto.")
    limits.require_room(compiled, "integer" if problem.integer else _MODULES[solver])
    infeasibility.refuse_if_plain(problem)
    if not compiled.blocks:
        return empty_solution(compiled, solver)
    try:
        return importlib.import_module(f"popopt.solvers.{_MODULES[solver]}").solve(problem, settings)
    except (SolverError, np.linalg.LinAlgError) as error:
        infeasibility.explain(problem)
        raise SolverError(str(error)) from None


def empty_solution(compiled: Compiled, solver: str) -> Solution:
    totals = np.zeros(len(compiled.cells))
    return Solution(solver, "optimal", (), totals, objective=compiled.cells.loss(totals))
