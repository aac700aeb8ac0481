"""Set up the dual of a problem, solve it, and read off the answer."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from popopt.compile.arrays import Block, Compiled
from popopt.errors import SolverError
from popopt.model.divergences import Divergence
from popopt.solvers.newton.evaluate import BlockDual
from popopt.solvers.newton.lower_bound import lower_bound
from popopt.solvers.newton.outer import Dual, Search
from popopt.solvers.newton.penalty import Penalty, Stage
from popopt.solvers.newton.warm_start import multipliers_from
from popopt.solvers.solution import Settings, Solution, Weights

if TYPE_CHECKING:
    from popopt.model.problem import Problem

TOLERANCE, MOST_STEPS = 1e-6, 2000
_WARM_STEPS = 12


def solve(problem: Problem, settings: Settings) -> Solution:
    compiled, divergence = problem._compiled, problem.divergence
    assert divergence is not None
    dual, penalty = solve_dual(compiled, divergence, settings)
    if not dual.converged:
        raise SolverError(
            f"the Newton solver stopped after {dual.steps} steps with an error of {dual.history[-1][1]:.2g}, above the "
            "tolerance. Raise `max_iterations` or `tolerance`, or choose solver cvxpy."
        )
    weights = tuple(Weights(dual.multiplier[block.cell_ids], divergence) for block in compiled.blocks)
    values = settings.runner.map(_divergence, compiled.blocks, [(w.divergence, w.values) for w in weights], "solve")
    # A target that nothing in the sample can add to costs its full weight for each unit.
    stranded = np.where(compiled.supported, 0, np.sign(np.nan_to_num(compiled.cells.value)) * penalty.box)
    steps, errors = map(np.array, zip(*dual.history, strict=True))
    return Solution(
        "newton",
        "optimal",
        weights,
        dual.totals,
        dual.steps,
        prices=dual.multiplier + stranded,
        objective=sum(values) + compiled.cells.loss(dual.totals),
        lower_bound=lower_bound(compiled, dual, penalty, settings.runner),
        history={"iteration": steps, "error": errors},
    )


def solve_dual(compiled: Compiled, divergence: Divergence, settings: Settings) -> tuple[Dual, Penalty]:
    cells, most_steps = compiled.cells, settings.max_iterations or MOST_STEPS
    scale = compiled.control_scales[cells.control]
    penalty = Penalty.of(cells, cells.specified, scale, max(_unit(block, divergence) for block in compiled.blocks))
    search = Search(
        compiled, divergence, penalty.only(compiled.supported), settings.runner, settings.tolerance or TOLERANCE
    )
    first, spent = penalty.first_stage(), 0
    if settings.start is not None:
        # Near the answer the easier stages only lead away from it. Far from it, they are the faster way.
        start = multipliers_from(settings.start, compiled, search.penalty)
        if start is not None:
            dual = search.run(start, Stage(1.0, min(first.barrier, 1e-6)), min(_WARM_STEPS, most_steps))
            if dual is not None and dual.converged:
                return dual, penalty
            spent = 0 if dual is None else dual.steps
    dual = search.run(np.zeros(len(cells)), first, most_steps)
    if dual is None:
        raise SolverError("the conjugate of the divergence is not finite at zero. Correct its `conjugate`.")
    return dual._replace(steps=dual.steps + spent), penalty


def _unit(block: Block, divergence: Divergence) -> float:
    """The multiplier that about doubles the weights: 1 for entropy."""
    zone = int(np.argmin(block.size))
    prior = np.maximum(block.shares[:, [block.base_of_zone[zone]]] * block.size[zone], 1e-300)
    slope = divergence.conjugate(np.zeros_like(prior), prior, block.size[[zone]]).slope.sum()
    return (float(prior.sum() / slope) if slope > 0 else 1.0) * (
        1.0 if block.stiffness is None else block.stiffness.mean()
    )


def _divergence(block: Block, divergence: Divergence, multiplier: np.ndarray) -> float:
    """D(x) = u x - D*(u) at the weights that u gives."""
    with np.errstate(over="ignore"):
        dual = BlockDual(block, divergence)
        parts = dual.tiles(multiplier, dual.shift(multiplier)[0])
        return sum(float(np.vdot(u, conjugate.weights) - conjugate.value.sum()) for _, u, conjugate in parts)
