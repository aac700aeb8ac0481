"""An answer from a solver that has run out of time, and how far it may be from the best."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from popopt import labels
from popopt.compile.arrays import Block, Compiled
from popopt.compile.programme import Programme
from popopt.errors import SolverError
from popopt.model.divergences import Divergence, Entropy, has_conjugate
from popopt.runner import Runner
from popopt.solvers.audit import TOLERANCE
from popopt.solvers.divergence_values import divergence_value, has_unknown_limits
from popopt.solvers.newton import path
from popopt.solvers.newton.lower_bound import proved_by
from popopt.solvers.newton.outer import Accuracy, Search
from popopt.solvers.newton.penalty import Penalty
from popopt.solvers.priorities import problem_unit
from popopt.solvers.solution import TIME_LIMIT, OutOfTime, Solution, SolverOptions, Weights

_MOST_STEPS = 60


def best_so_far(programme: Programme, options: SolverOptions, stop: OutOfTime) -> Solution:
    """Hold the multipliers of the soft targets where the solver left them, and solve for those of the hard ones.

    Without any, that is the prior, fitted to the hard targets.
    """
    compiled, divergence = programme.compiled, programme.divergence
    none = np.zeros(len(compiled.cells))
    starts = [none]
    if not has_conjugate(divergence):
        divergence = Entropy()
    elif stop.multipliers is not None:
        starts.insert(0, np.nan_to_num(stop.multipliers))
    assert divergence is not None
    hard = replace(compiled, cells=compiled.cells.unweighted())
    penalty = Penalty.of(hard, problem_unit(Programme(hard, divergence)))
    search = Search(hard, divergence, penalty, options.runner, Accuracy(path.TOLERANCE, TOLERANCE))
    can_be_made = not (programme.integer or programme.constraints or has_unknown_limits(programme.divergence))
    for start in starts if can_be_made else []:
        dual = search.run(start, penalty.first_stage(), _MOST_STEPS)
        if dual is not None and dual.converged:
            weights = tuple(Weights(dual.multiplier[block.cell_ids], divergence) for block in compiled.blocks)
            notes = () if start.any() else ("the weights are only the prior, fitted to the hard targets.",)
            return Solution(
                options.solver,
                TIME_LIMIT,
                weights,
                dual.totals,
                stop.steps,
                warnings=notes,
                multipliers=dual.multiplier,
            )
    raise SolverError(
        f"{options.solver} reached the time limit before it had weights that keep all that is hard. Raise `time_limit`."
    )


def with_gap(programme: Programme, solution: Solution, objective: float, runner: Runner) -> Solution:
    """The bound is on the weighted miss that comes first while there is one, and else on the objective."""
    compiled, cells = programme.compiled, programme.compiled.cells
    multipliers = solution.prices if solution.multipliers is None else solution.multipliers
    multipliers = np.zeros(len(cells)) if multipliers is None else np.nan_to_num(multipliers)
    miss = cells.miss(solution.totals) * (cells.priority > 0)
    details = dict(solution.details)
    if "gap" not in details:
        if (miss > compiled.noise(TOLERANCE)).any():
            value, bound = float(cells.importance @ miss), _least_miss(compiled, multipliers, runner)
        else:
            value, bound = objective, _least_objective(programme, multipliers, runner)
        bound = min(max(bound, 0.0), value)
        details |= {"bound": bound, "gap": (value - bound) / value if value > 1e-9 else 0.0}
    said = (
        f"{solution.solver} reached the time limit, with a gap of {details['gap']:.1%} to the bound of "
        f"{labels.amount(details['bound'])}. Another run may give another answer."
    )
    return replace(solution, details=details, prices=None, warnings=(said, *solution.warnings))


def _least_miss(compiled: Compiled, multipliers: np.ndarray, runner: Runner) -> float:
    cells = compiled.cells
    first = cells.priority > 0
    largest = np.max(np.abs(multipliers[first]) / cells.importance[first])
    if not (largest and compiled.size_is_hard):
        return 0.0
    return proved_by(compiled, multipliers * (first | cells.hard) / largest, runner)


def _least_objective(programme: Programme, multipliers: np.ndarray, runner: Runner) -> float:
    """Weak duality: the least of ``D(x) - m . totals(x)``, plus the least of ``loss(y) + m y`` in each cell."""
    compiled, cells, divergence = programme.compiled, programme.compiled.cells, programme.divergence
    if not has_conjugate(divergence) or programme.terms:
        return 0.0
    limit = np.where(cells.linear > 0, cells.linear, np.inf)
    is_active = cells.hard | (cells.priority > 0) | cells.is_priced
    m = np.clip(multipliers, -limit, limit) * (is_active & (cells.side * multipliers >= 0))
    with np.errstate(all="ignore"):
        of_losses = m * np.nan_to_num(cells.value) - cells.margin * np.abs(m)
        of_losses -= np.where(cells.quadratic > 0, m**2 / (4 * cells.quadratic), 0)
        of_losses = np.where(cells.relative > 0, -cells.relative * cells.aim * np.expm1(-m / cells.relative), of_losses)
    arguments = [(divergence, m[block.cell_ids]) for block in compiled.blocks]
    return float(np.nan_to_num(of_losses.sum() + sum(runner.map(_of_divergence, compiled.blocks, arguments, "verify"))))


def _of_divergence(block: Block, divergence: Divergence, multiplier: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        x = Weights(multiplier, divergence).matrix(block)
        return divergence_value(divergence, block, x) - float(multiplier @ block.totals(x))
