"""Set up the dual of a problem, solve it, and read off the answer."""

from __future__ import annotations

import numpy as np

from popopt.compile.arrays import Block, Compiled
from popopt.compile.programme import Programme
from popopt.errors import SolverError
from popopt.model.divergences import Divergence
from popopt.solvers.block_dual import BlockDual
from popopt.solvers.newton.lower_bound import lower_bound
from popopt.solvers.newton.outer import Dual, Search
from popopt.solvers.newton.penalty import Penalty, Stage
from popopt.solvers.newton.warm_start import multipliers_from
from popopt.solvers.solution import Solution, SolverOptions, Weights

TOLERANCE, MOST_STEPS = 1e-6, 2000
_WARM_STEPS = 12  # a start that is any good needs fewer
_WARM_BARRIER = 1e-6


def solve(programme: Programme, options: SolverOptions) -> Solution:
    compiled, divergence = programme.compiled, programme.divergence
    assert divergence is not None
    dual, penalty = solve_dual(compiled, divergence, options)
    steps, errors = map(np.array, zip(*dual.history, strict=True))
    if not dual.converged:
        raise SolverError(
            f"the Newton solver stopped after {dual.steps} steps with an error of {errors[-1]:.2g}, above the "
            "tolerance. Raise `max_iterations` or `tolerance`, or choose solver cvxpy."
        )
    weights = tuple(Weights(dual.multiplier[block.cell_ids], divergence) for block in compiled.blocks)
    values = options.runner.map(_divergence, compiled.blocks, [(divergence, own.values) for own in weights], "solve")
    # A target that nothing in the sample can add to costs its full weight for each unit.
    stranded = np.where(compiled.supported, 0, np.sign(np.nan_to_num(compiled.cells.value)) * penalty.box)
    return Solution(
        solver="newton",
        status="optimal",
        weights=weights,
        totals=dual.totals,
        iterations=dual.steps,
        prices=dual.multiplier + stranded,
        objective=sum(values) + compiled.cells.loss(dual.totals),
        lower_bound=lower_bound(compiled, dual, penalty, options.runner),
        history={"iteration": steps, "error": errors},
    )


def solve_dual(compiled: Compiled, divergence: Divergence, options: SolverOptions) -> tuple[Dual, Penalty]:
    cells = compiled.cells
    most_steps = options.max_iterations or MOST_STEPS
    unit = max(_unit(block, divergence) for block in compiled.blocks)
    penalty = Penalty.of(cells, compiled.control_scales[cells.control], unit)
    supported = penalty.only(compiled.supported)
    search = Search(compiled, divergence, supported, options.runner, options.tolerance or TOLERANCE)
    first = penalty.first_stage()

    spent = 0
    start = None if options.start is None else multipliers_from(options.start, compiled, supported)
    if start is not None:
        # Near the answer the easier stages only lead away from it. Far from it, they are the faster way.
        dual = search.run(start, Stage(1.0, min(first.barrier, _WARM_BARRIER)), min(_WARM_STEPS, most_steps))
        if dual is not None and dual.converged:
            return dual, penalty
        spent = 0 if dual is None else dual.steps
    dual = search.run(np.zeros(len(cells)), first, most_steps)
    if dual is None:
        raise SolverError("the conjugate of the divergence is not finite at zero. Correct its `conjugate`.")
    return dual._replace(steps=dual.steps + spent), penalty


def _unit(block: Block, divergence: Divergence) -> float:
    """The multiplier that about doubles the weights of the smallest zone: 1 for entropy."""
    zone = int(np.argmin(block.size))
    prior = np.maximum(block.shares[:, [block.base_of_zone[zone]]] * block.size[zone], 1e-300)
    slope = divergence.conjugate(np.zeros_like(prior), prior, block.size[[zone]]).slope.sum()
    unit = float(prior.sum() / slope) if slope > 0 else 1.0
    if block.stiffness is not None:
        unit *= block.stiffness.mean()
    return unit


def _divergence(block: Block, divergence: Divergence, multiplier: np.ndarray) -> float:
    """D(x) = u x - D*(u) at the weights that u gives."""
    with np.errstate(over="ignore"):
        dual = BlockDual(block, divergence)
        shift, _ = dual.shift(multiplier)
        tiles = dual.tiles(multiplier, shift)
        return sum(float(np.vdot(u, conjugate.weights) - conjugate.value.sum()) for _, u, conjugate in tiles)
