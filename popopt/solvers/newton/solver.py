"""Choose the way through the dual that a problem needs, and read off the answer."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from popopt.compile.programme import Programme
from popopt.errors import SolverError
from popopt.runner import is_popopts_own
from popopt.solvers.least_miss import least_miss_face, off_the_face
from popopt.solvers.newton.lower_bound import lower_bound
from popopt.solvers.newton.path import MOST_STEPS, SMALL, TOLERANCE, Answer, follow_path
from popopt.solvers.newton.penalty import PRIORITY
from popopt.solvers.newton.stages import History
from popopt.solvers.newton.tiers import solve_in_tiers, without_conflict
from popopt.solvers.solution import OutOfTime, Solution, SolverOptions, Weights

_MOST_FOR_A_PROGRAMME = 500_000  # variables up to which a linear programme steps in where the dual fails
_TRIAL_STEPS = 60  # for a small problem, to show that it has no conflict


def solve(programme: Programme, options: SolverOptions) -> Solution:
    compiled = programme.compiled
    is_small = bool(compiled.cells.priority.any()) and compiled.variables <= SMALL
    most_steps = options.max_iterations or MOST_STEPS
    trial_steps = min(most_steps, _TRIAL_STEPS) if is_small else most_steps
    answer = follow_path(programme, replace(options, max_iterations=trial_steps))
    try:
        solution = _finish(programme, options, answer, is_small)
    except OutOfTime:
        raise OutOfTime(programme, answer.dual.multiplier, answer.dual.steps) from None  # a later solve's are of no use
    return replace(solution, warnings=answer.notes)


def _finish(programme: Programme, options: SolverOptions, answer: Answer, is_small: bool) -> Solution:
    """From the answer of the first solve."""
    compiled, most_steps = programme.compiled, options.max_iterations or MOST_STEPS
    has_priorities = bool(compiled.cells.priority.any())
    if not is_small:
        answer = solve_in_tiers(programme, options, answer)

    if answer.dual.converged:
        needs_face = is_small and _has_conflict(answer)
    else:
        has_steps_left = options.max_iterations is None or answer.dual.steps < most_steps
        needs_face = has_priorities and has_steps_left and compiled.variables <= _MOST_FOR_A_PROGRAMME
    if needs_face:
        return _on_the_face(programme, options, answer.dual.multiplier, answer.dual.history)
    solution = _read_off(programme, options, answer)
    if answer.compiled is not compiled:
        return solution  # after tiers, the multipliers prove nothing about the problem as it was
    return replace(solution, lower_bound=lower_bound(compiled, answer.dual, answer.penalty, options.runner))


def _has_conflict(answer: Answer) -> bool:
    """Also where multipliers are so large that the totals have lost digits, and a miss could hide there."""
    largest = (np.abs(answer.dual.multiplier) / answer.penalty.unit).max()
    return bool(answer.missed_first.any() or largest > PRIORITY)


def second_attempt(programme: Programme, options: SolverOptions, first: Solution) -> Solution | None:
    """Another answer, where the audit doubts the first and a linear programme has not had its turn."""
    compiled = programme.compiled
    if not compiled.cells.priority.any() or first.least_miss is not None or compiled.variables > _MOST_FOR_A_PROGRAMME:
        return None
    history = tuple(zip(first.history["iteration"], first.history["error"], strict=True))
    with suppress(OutOfTime):
        return _on_the_face(programme, options, first.multipliers, history)
    return None


def _on_the_face(
    programme: Programme, options: SolverOptions, multipliers: np.ndarray | None, history: History
) -> Solution:
    """The multipliers and the history are those of the solve that showed the need."""
    face = least_miss_face(programme, options.deadline)
    answer = follow_path(face.programme, replace(options, start=None)).after(history)
    solution = _read_off(face.programme, options, answer)
    return replace(off_the_face(programme, face, solution), multipliers=multipliers)


def _read_off(programme: Programme, options: SolverOptions, answer: Answer) -> Solution:
    compiled, first = programme.compiled, _converged(answer).dual
    # A multiplier is the price of the objective, plus a part that grows with the weight of the misses that come first.
    may_conflict = answer.missed_first.any() or compiled.cells.relative_priority.any()
    prices = first.multiplier - first.tangent if may_conflict else first.multiplier
    noise = compiled.noise(options.tolerance or TOLERANCE)
    if (compiled.cells.miss(first.totals) > noise)[compiled.cells.hard].any():
        answer = without_conflict(programme, options, answer)
    dual = answer.dual
    steps, errors = map(np.array, zip(*dual.history, strict=True))
    return Solution(
        solver="newton",
        status="optimal",
        weights=tuple(Weights(dual.multiplier[block.cell_ids], programme.divergence) for block in compiled.blocks),
        totals=dual.totals,
        iterations=dual.steps,
        prices=prices,
        divergence=programme.divergence if is_popopts_own(programme.divergence) else None,
        multipliers=first.multiplier,
        history={"iteration": steps, "error": errors},
    )


def _converged(answer: Answer) -> Answer:
    dual = answer.dual
    if not dual.converged:
        raise SolverError(
            f"the Newton solver stopped after {dual.steps} steps with an error of {dual.history[-1][1]:.2g}, above the "
            "tolerance. Raise `max_iterations` or `tolerance`, or choose solver cvxpy."
        )
    return answer
