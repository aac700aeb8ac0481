"""The least greatest miss: Chebyshev's criterion, with the divergence choosing among the weights that reach it.

    minimise  t,  with  importance * |total - target| <= t  in every soft cell, and the hard targets and bounds kept.

Let g(t) be the least sum of what the weighted misses exceed t by. It is convex and falls to zero at the answer, so
the secant method nears that from below, and is exact on g's last linear piece. Each value of g is one solve.
"""

from dataclasses import asdict

import numpy as np

import popopt as po
from popopt.compile.compiler import compiled_of
from popopt.model.losses import Allowance, as_absolute
from popopt.runner import workers_at_hand
from popopt.synthesis.presentation import outcome_of

_NEAR_ENOUGH = 1e-5  # the share of t by which the greatest miss may stay above it
_MOST_SOLVES = 40


@po.formulation(supports="all targets, levels and bounds; losses become absolute; several solves")
def minimax(problem: po.Problem) -> po.Problem:
    """The least greatest weighted miss, so that no cell takes all of a conflict."""
    t, excess = 0.0, _excess(problem, 0.0)
    slope = float(np.count_nonzero(compiled_of(_allowing(problem, 0.0)).cells.priority))  # g is never steeper
    for _ in range(_MOST_SOLVES):
        if excess <= _NEAR_ENOUGH * t:
            return _allowing(problem, t + excess)
        step = excess / slope
        following = _excess(problem, t + step)
        slope = max((excess - following) / step, 1.0)  # at least one cell is missed until the answer
        t, excess = t + step, following
    raise po.SolverError(f"minimax did not settle in {_MOST_SOLVES} solves. Use the method entropy.")


def _allowing(problem: po.Problem, weighted_miss: float) -> po.Problem:
    soft = problem.soft_targets

    def widened(target: po.Target) -> po.Target:
        return target.replace(loss=Allowance(**asdict(as_absolute(target.loss)), weighted_miss=weighted_miss))

    return problem.replace(targets=[widened(target) if target in soft else target for target in problem.targets])


def _excess(problem: po.Problem, weighted_miss: float) -> float:
    outcome = outcome_of(_allowing(problem, weighted_miss).solve(workers=workers_at_hand()))
    cells = outcome.compiled.cells
    miss = cells.miss(outcome.totals)
    return float(cells.priority @ np.where(miss > outcome.compiled.noise(_NEAR_ENOUGH), miss, 0))
