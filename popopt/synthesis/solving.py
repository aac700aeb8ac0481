"""Apply a method, choose a solver that can take the problem, and vouch for what comes back."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from popopt import labels, registry
from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.compile.programme import Programme
from popopt.errors import InfeasibleError, InputError, PopoptError, SolverError, UnsupportedError, no_effect
from popopt.model.declaration import Declaration
from popopt.model.divergences import Entropy
from popopt.model.losses import require_positive
from popopt.output.scaling import changed, changes_frame
from popopt.registry import Method
from popopt.rounding.pipeline import Fractional, round_blocks
from popopt.runner import Runner
from popopt.solvers.choice import choose_solver, require_known, unused_options
from popopt.solvers.classic.sweeps import Sweeps, require_scalable
from popopt.solvers.conic import TAKE_A_START
from popopt.solvers.solution import Solution, SolverOptions, Start
from popopt.solvers.starts import start_weights
from popopt.solvers.verdict import optimise, sweep
from popopt.synthesis.checks import infeasibility
from popopt.synthesis.checks.disagreement import shares_at_risk
from popopt.synthesis.checks.unused import unused_by
from popopt.synthesis.fit import Background, Fit
from popopt.synthesis.presentation import outcome_of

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


def check_solver(solver: str, tolerance: float | None, max_iterations: int | None) -> None:
    require_known(solver)
    if tolerance is not None:
        require_positive("tolerance", tolerance)
    if max_iterations is not None:
        require_positive("max_iterations", max_iterations)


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
    programme = Programme.of(plan.declared)
    try:
        if isinstance(plan.engine, Sweeps):
            solution = sweep(plan.engine, options)
        else:
            solution = _optimise(plan.engine, plan.declared, options)
    except (SolverError, np.linalg.LinAlgError) as error:
        infeasibility.explain(programme)
        raise SolverError(str(error)) from None
    compiled, solution = _by_own_importances(compiled_of(plan.problem), plan.compiled, solution)

    background = plan.background
    if background.published is not None:
        compiled, solution, background = _by_published_targets(compiled, solution, background)
    if unused := unused_options(solution.solver, programme, replace(options, solver=str(plan.engine))):
        background = background.noting(no_effect(unused, f"{solution.solver} takes no such setting for this problem"))
    times = {"solve": plan.seconds + time.perf_counter() - began}
    if plan.method is None:
        return Fit(compiled, solution, "declared", times, plan.problem, None, background)
    return Fit(compiled, solution, plan.method.name, times, plan.problem, plan.method.rounding, background)


def _optimise(solver: str, problem: Problem, options: SolverOptions) -> Solution:
    compiled = compiled_of(problem)
    takes_start = solver in ("newton", "highs", *TAKE_A_START)
    if takes_start and options.start and not options.start.compiled.has_sample_and_zones_of(compiled):
        raise InputError("a fit can start another only on the same sample and zones.")
    if solver == "highs" and problem.integer and compiled.blocks:
        options = replace(options, start=_whole_start(problem, options))
    return optimise(solver, Programme.of(problem), options)


def _whole_start(problem: Problem, options: SolverOptions) -> Start | None:
    """The user's start or an entropy fit, rounded: whichever misses less. The latter stays like the sample."""
    compiled, runner = compiled_of(problem), options.runner
    relaxed = problem.replace(integer=False, divergence=Entropy())
    try:
        fit = outcome_of(carry_out(make_plan(relaxed, None, {}, "auto", Background()), SolverOptions(runner)))
        candidates = [_made_whole(fit.compiled, fit.solution, compiled, runner)]
    except InfeasibleError:
        return None  # HiGHS says so too, if it is so
    if options.start is not None:
        given = Solution.of(compiled, list(start_weights(options.start, compiled)), "none", "given")
        with suppress(InfeasibleError):  # its zones have other sizes, which the bounds do not allow
            candidates.insert(0, _made_whole(compiled, given, compiled, runner))
    cells = compiled.cells
    return Start(
        compiled, min(candidates, key=lambda own: (len(cells.broken(own.totals)), cells.weighted_miss(own.totals)))
    )


def _made_whole(solved: Compiled, solution: Solution, compiled: Compiled, runner: Runner) -> Solution:
    """Counts of the types of ``compiled``."""
    fractional = Fractional(solved, solution.weights, solution.totals, is_optimal=True)
    draws = round_blocks(fractional, "balanced", {}, 0, runner).draws
    counts = [draw.counts(block) for draw, block in zip(draws, compiled.blocks, strict=True)]
    return Solution.of(compiled, counts, "none", "given")


def _by_own_importances(given: Compiled, solved: Compiled, solution: Solution) -> tuple[Compiled, Solution]:
    """A method may weigh the targets in its own way. The miss is still reported by the user's importances."""
    same_cells = given.controls == solved.controls and len(given.cells) == len(solved.cells)
    if not same_cells or np.array_equal(given.cells.importance, solved.cells.importance):
        return solved, solution
    cells = replace(solved.cells, importance=given.cells.importance)
    return replace(solved, cells=cells), replace(solution, lower_bound=None)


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
