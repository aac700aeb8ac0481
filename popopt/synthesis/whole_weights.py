"""Fractional fits that prepare for whole weights.

A weight of at most 4.7 is one of at most 4. Where many bounds bind, a fit that knows this rounds far better.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.compile.programme import Programme
from popopt.errors import InfeasibleError, SolverError
from popopt.model.divergences import Entropy
from popopt.rounding.pipeline import Fractional, require_roundable, round_blocks
from popopt.runner import Runner
from popopt.solvers.solution import Solution, SolverOptions, Start
from popopt.solvers.starts import start_weights
from popopt.solvers.verdict import optimise

_MANY = 0.002  # the share of the households that must lie beyond whole bounds, for another fit to be worth its time


def ready_to_round(compiled: Compiled, solution: Solution, runner: Runner) -> Fractional:
    """An optimum of the Newton solver, found again within the bounds of whole weights if it lies far beyond them."""
    tight = _within_whole_bounds(compiled)
    if _lies_beyond(compiled, tight, solution):
        # If that fails, the rounder names the hard targets that whole weights miss.
        with suppress(SolverError, np.linalg.LinAlgError):
            again = optimise("newton", Programme(tight, solution.divergence), SolverOptions(runner))
            if again.status == "optimal":
                return Fractional(tight, again.weights, again.totals, is_optimal=True)
    return Fractional(compiled, solution.weights, solution.totals, is_optimal=solution.status == "optimal")


def _lies_beyond(compiled: Compiled, tight: Compiled, solution: Solution) -> bool:
    cells = compiled.cells
    has_losses = (cells.priority + cells.relative_priority > 0).any() or cells.is_priced.any()
    if solution.divergence is None or solution.status != "optimal" or not has_losses:
        return False
    beyond = 0.0
    for block, whole, weights in zip(compiled.blocks, tight.blocks, solution.weights, strict=True):
        if block.lower.any() or np.isfinite(block.upper).any():
            summed = weights.summed(block)
            beyond += np.abs(summed - np.clip(summed, whole.lower, whole.upper)).sum()
    return bool(beyond > _MANY * compiled.size.sum())


def whole_start(programme: Programme, options: SolverOptions) -> Start | None:
    """The user's start or an entropy fit, rounded: whichever misses less. The latter stays like the sample."""
    compiled, runner = programme.compiled, options.runner
    require_roundable(compiled)
    tight = _within_whole_bounds(compiled)
    limits = SolverOptions(runner, time_limit=options.time_limit, began=options.began)
    try:
        relaxed = optimise("newton", Programme(tight, Entropy()), limits)
        candidates = [_made_whole(tight, relaxed, runner)]
    except (InfeasibleError, SolverError):
        return None  # HiGHS says so too, if it is so
    if options.start is not None:
        given = Solution.of(compiled, list(start_weights(options.start, compiled)), "none", "given")
        with suppress(InfeasibleError):  # its zones have other sizes, which the bounds do not allow
            candidates.insert(0, _made_whole(compiled, given, runner))
    cells = compiled.cells
    best = min(candidates, key=lambda own: (len(cells.broken(own.totals)), cells.weighted_miss(own.totals)))
    return Start(tight, best, relaxed)


def _within_whole_bounds(compiled: Compiled) -> Compiled:
    blocks = []
    for block in compiled.blocks:
        floor, cap = map(block.by_type, block.whole_bounds())
        blocks.append(replace(block, lower=floor, upper=np.maximum(cap, 1e-9)))
    return replace(compiled, blocks=tuple(blocks))


def _made_whole(compiled: Compiled, solution: Solution, runner: Runner) -> Solution:
    fractional = Fractional(compiled, solution.weights, solution.totals, is_optimal=True)
    draws = round_blocks(fractional, "balanced", {}, 0, runner).draws
    counts = [draw.counts(block) for draw, block in zip(draws, compiled.blocks, strict=True)]
    return Solution.of(compiled, counts, "none", "given")
