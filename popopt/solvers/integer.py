"""Weights, whole or not, that minimise the weighted absolute miss and nothing else."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from popopt.errors import InfeasibleError, SolverError
from popopt.solvers import highs
from popopt.solvers.matrices import Matrices
from popopt.solvers.solution import Settings, Solution

if TYPE_CHECKING:
    from popopt.model.problem import Problem

MOST_NODES, GAP = 20_000, 1e-4


def solve(problem: Problem, settings: Settings) -> Solution:
    compiled, cells = problem._compiled, problem._compiled.cells
    matrices, ids = Matrices.of(compiled.blocks, len(cells)), np.flatnonzero(cells.specified)
    lower, upper = matrices.whole_bounds() if problem.integer else (matrices.lower, matrices.upper)
    own, bounded = cells[ids], np.flatnonzero((lower > 0) | np.isfinite(upper))
    # On the scale of the importances, the objective is the weighted miss that a fit reports.
    weight = own.priority + own.linear
    weight = weight * (own.importance[weight > 0] / weight[weight > 0]).min(initial=np.inf) if weight.any() else weight
    model = highs.miss_model(
        sp.vstack([matrices.totals[ids], matrices.sums[bounded]]),
        np.append(own.value - own.margin, lower[bounded]),
        np.append(own.value + own.margin, upper[bounded]),
        np.append(np.where(own.hard, np.inf, weight), np.full(len(bounded), np.inf)),
        integer=problem.integer,
    )
    start = _start(problem, matrices, settings) if problem.integer else None
    limits = {"mip_max_nodes": settings.max_iterations or MOST_NODES, "mip_rel_gap": settings.tolerance or GAP}
    x, info = highs.run(model, start, **limits), model.getInfo()
    if x is None:
        raise SolverError(
            f"HiGHS found no weights ({model.modelStatusToString(model.getModelStatus())}). Whole weights need hard "
            "targets and bounds that whole numbers can meet: soften them, or raise `max_iterations`."
        )
    x, value = x[: len(matrices.prior)], float(info.objective_function_value)
    bound = min(max(float(info.mip_dual_bound), 0.0), value) if problem.integer else value
    prices = None
    if not problem.integer:
        prices = np.zeros(len(cells))
        prices[ids] = model.getSolution().row_dual[: len(ids)]
    return Solution.of(
        compiled,
        matrices.unpack(np.round(x) if problem.integer else x),
        "highs",
        "optimal" if highs.is_optimal(model) else "iteration_limit",
        iterations=int(info.mip_node_count if problem.integer else info.simplex_iteration_count),
        prices=prices,
        objective=value,
        lower_bound=bound,
        details={"bound": bound, "gap": (value - bound) / value if value > 1e-9 else 0.0},
    )


def _start(problem: Problem, matrices: Matrices, settings: Settings) -> np.ndarray | None:
    """A rounded entropy fit: a good first answer, and one that stays like the sample where it is optimal."""
    from popopt.model.divergences import Entropy
    from popopt.rounding.pipeline import round_fit
    from popopt.solvers.dispatch import solve

    try:
        relaxed = solve(problem.replace(integer=False, divergence=Entropy()), None, {}, Settings(settings.runner))
        draws = round_fit(relaxed, "balanced", {}, 0, settings.runner)._draws
    except InfeasibleError:
        return None  # HiGHS says so too, if it is so
    return matrices.pack([draw.counts(block) for draw, block in zip(draws, matrices.blocks, strict=True)])
