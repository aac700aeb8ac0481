"""Apply a method, choose a solver that can take the problem, and vouch for what comes back."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from popopt import highs, labels, registry
from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.compile.programme import Programme
from popopt.errors import InputError, PopoptError, SolverError, UnsupportedError, no_effect
from popopt.model.declaration import Declaration
from popopt.model.losses import require_positive
from popopt.output.scaling import changed, changes_frame
from popopt.registry import Method
from popopt.solvers.choice import MOST_FOR_CVXPY, SOLVERS, choose_solver, require_known, unused_options
from popopt.solvers.classic.sweeps import Sweeps, require_scalable
from popopt.solvers.conic import TAKE_A_START
from popopt.solvers.cvxpy_solvers import cvxpy_name, require_time_limit
from popopt.solvers.limits import require_few_variables
from popopt.solvers.solution import Solution, SolverOptions, Start
from popopt.solvers.verdict import optimise, sweep
from popopt.solvers.whole_problem import WholeProblem
from popopt.synthesis.checks import infeasibility
from popopt.synthesis.checks.disagreement import shares_at_risk
from popopt.synthesis.checks.empty_groups import emptied
from popopt.synthesis.checks.unused import unused_by
from popopt.synthesis.fit import OWN_CONSTRAINTS, Background, Fit
from popopt.synthesis.presentation import outcome_of
from popopt.synthesis.whole_weights import whole_start

if TYPE_CHECKING:
    from popopt.synthesis.problem import Problem


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is settled before solving. Whatever can be refused by then has been."""

    problem: Problem  # as the method was given it
    declared: Problem  # as the method declared it anew
    method: Method | None
    engine: str | Sweeps  # the name of a solver, or a classic method's sweeps
    unused: tuple[str, ...]  # the parts of the problem that the method takes no account of
    background: Background
    seconds: float

    @property
    def compiled(self) -> Compiled:
        return self.engine.compiled if isinstance(self.engine, Sweeps) else compiled_of(self.declared)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.background.warnings


def check_solver(solver: str = "auto", solver_options: Mapping[str, Any] | None = None, **limits: float | None) -> None:
    require_known(solver)
    for name, limit in limits.items():
        if limit is not None:
            require_positive(name, limit)
    if not isinstance(solver_options, Mapping | None):
        raise InputError(f"`solver_options` must be a dictionary, not {solver_options!r}.")
    if limits.get("time_limit") is not None and solver.lower() not in ("auto", *SOLVERS):
        require_time_limit(solver)


def checked_method(name: str | Method | None, options: Mapping[str, Any]) -> tuple[Method | None, dict[str, Any]]:
    """The method, or None for the problem as declared, and its options in the types that it takes."""
    if name is not None:
        method = registry.find_method(name)
        return method, method.checked(options)
    if options:
        raise InputError(f"the options {labels.some(options)} need a method. Name one.")
    return None, {}


def make_plan(
    problem: Problem, name: str | Method | None, options: Mapping[str, Any], solver: str, background: Background
) -> Plan:
    began = time.perf_counter()
    method, options = checked_method(name, options)
    own_warnings = compiled_of(problem).warnings
    engine: str | Sweeps
    try:
        if method is not None and method.is_classic:
            declared, engine = problem, _sweeps(problem, method, options, solver)
        else:
            declared = problem if method is None else _declared_by(method, problem, options)
            engine = choose_solver(solver, Programme.of(declared))
        infeasibility.refuse_if_plain(Programme.of(declared))
    except PopoptError as error:
        error.warnings = background.warnings
        raise
    unused: list[str] = []
    if method is not None and (unused := unused_by(method, problem, declared)):
        background = background.noting(no_effect(unused, f"the method {method.name} goes by its own rules"))
    plan = Plan(problem, declared, method, engine, tuple(unused), background, time.perf_counter() - began)
    if method is not None and method.reconciles:
        return replace(plan, background=replace(background, published=background.published or problem))
    new_warnings = [warning for warning in plan.compiled.warnings if warning not in own_warnings]
    if not isinstance(engine, Sweeps) and background.published is None:
        new_warnings += shares_at_risk(plan.compiled)
    return replace(plan, background=background.noting(*new_warnings))


def _declared_by(method: Method, problem: Problem, options: Mapping[str, Any]) -> Problem:
    declared = method(problem, **options)
    if not isinstance(declared, Declaration):
        raise InputError(f"the method {method.name} must return a Problem, not {type(declared).__name__}.")
    return cast("Problem", declared)


def _sweeps(problem: Problem, method: Method, options: Mapping[str, Any], solver: str) -> Sweeps:
    require_scalable(method.name, Programme.of(problem))
    if solver != "auto":
        raise UnsupportedError(f"{method.name} is its own solver, and cannot use {solver}. Leave the solver at auto.")
    return method(problem, **options)


def start_from(fit: Fit | None) -> Start | None:
    if fit is None:
        return None
    if not isinstance(fit, Fit):
        raise InputError("`start` must be a Fit.")
    return Start(outcome_of(fit).compiled, outcome_of(fit).solution)


def carry_out(plan: Plan, options: SolverOptions) -> Fit:
    began = time.perf_counter()
    programme, options = Programme.of(plan.declared), replace(options, began=time.time())
    try:
        if isinstance(plan.engine, Sweeps):
            solution = sweep(plan.engine, options)
        else:
            solution = _optimise(plan.engine, plan.declared, options)
    except (SolverError, np.linalg.LinAlgError) as error:
        infeasibility.explain(programme)
        raise SolverError(str(error)) from None
    unused = unused_options(solution.solver, programme, replace(options, solver=str(plan.engine)))
    notes = [no_effect(unused, f"{solution.solver} takes no such setting for this problem")] if unused else []
    return fit_of(replace(plan, background=plan.background.noting(*notes)), solution, time.perf_counter() - began)


def fit_of(plan: Plan, solution: Solution, seconds: float) -> Fit:
    """The answer to a plan's problem, in the user's own terms."""
    compiled, solution = _by_own_importances(compiled_of(plan.problem), plan.compiled, solution)
    solution = replace(solution, warnings=solution.warnings + emptied(compiled, solution))
    if plan.declared.constraints:
        solution = replace(solution, details=solution.details | {OWN_CONSTRAINTS: len(plan.declared.constraints)})
    background = replace(plan.background, declared=plan.declared)
    if background.published is not None:
        compiled, solution, background = _by_published_targets(compiled, solution, background)
    times = {"solve": plan.seconds + seconds}
    if plan.method is None:
        return Fit(compiled, solution, "declared", times, plan.problem, None, background)
    return Fit(compiled, solution, plan.method.name, times, plan.problem, plan.method.rounding, background)


def require_writable(plan: Plan) -> WholeProblem:
    """Refuse a problem that no MPS or LP file can hold."""
    if isinstance(plan.engine, Sweeps):
        raise UnsupportedError(f"{plan.engine.name} solves no problem that could be written. Use the method integer.")
    require_few_variables(plan.compiled, MOST_FOR_CVXPY, "cvxpy")
    whole = WholeProblem(Programme.of(plan.declared), in_households=True)
    whole.require_linear()
    return whole


def _optimise(solver: str, problem: Problem, options: SolverOptions) -> Solution:
    compiled, programme = compiled_of(problem), Programme.of(problem)
    takes_start = cvxpy_name(solver) in ("newton", "highs", *TAKE_A_START)
    if takes_start and options.start and not options.start.compiled.has_sample_and_zones_of(compiled):
        raise InputError("a fit can start another only on the same sample and zones.")
    if solver == "highs":
        highs.require_options(options.solver_options or {})
    if solver == "highs" and problem.integer and compiled.blocks:
        options = replace(options, start=whole_start(programme, options))
    return optimise(solver, programme, options)


def _by_own_importances(given: Compiled, solved: Compiled, solution: Solution) -> tuple[Compiled, Solution]:
    """A method may weigh or widen the targets in its own way. The miss is still reported by the user's terms."""
    if given.controls != solved.controls or len(given.cells) != len(solved.cells):
        return solved, solution
    cells = solved.cells
    if (cells.margin > given.cells.margin).any():
        # The sum of these misses was not made least, and so rounding must not trade one for another.
        cells = replace(cells, margin=given.cells.margin, priority=np.zeros(len(cells)))
    if not np.array_equal(given.cells.importance, cells.importance):
        cells = replace(cells, importance=given.cells.importance)
    if cells is solved.cells:
        return solved, solution
    blocks = tuple(
        replace(block, cells=replace(block.cells, margin=cells.margin[block.cell_ids])) for block in solved.blocks
    )
    return replace(solved, cells=cells, blocks=blocks), replace(solution, lower_bound=None)


def _by_published_targets(
    solved: Compiled, solution: Solution, background: Background
) -> tuple[Compiled, Solution, Background]:
    """The fit is measured against the user's own values, and keeps those that it was solved for beside them."""
    assert background.published is not None
    published, reconciled = compiled_of(background.published), solved.cells.value
    if published.controls != solved.controls or len(published.cells) != len(solved.cells):
        raise InputError("a method that reconciles may change only the values and the losses of the targets.")
    if changed(published, reconciled).any():
        solution = replace(solution, lower_bound=None)  # it bounds the miss of other targets
        changes = changes_frame(compiled_of(background.asked or background.published), reconciled)
        background = replace(background, changes=changes)
    compiled = replace(solved, cells=replace(solved.cells, value=published.cells.value))
    return compiled, replace(solution, reconciled=reconciled), background
