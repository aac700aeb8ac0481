"""Weights, whole or not, that minimise the weighted absolute miss and nothing else."""

from __future__ import annotations

import numpy as np
import scipy

from popopt import highs
from popopt.compile.programme import Programme
from popopt.errors import SolverError
from popopt.solvers.least_miss import least_miss_face, least_miss_solution
from popopt.solvers.matrices import Matrices
from popopt.solvers.solution import Solution, SolverOptions
from popopt.solvers.starts import likely_weights, start_weights

MOST_NODES, GAP = 20_000, 1e-4


def solve(programme: Programme, options: SolverOptions) -> Solution:
    """For whole weights, a start must be whole too."""
    compiled, cells = programme.compiled, programme.compiled.cells
    if cells.priority.any() and not programme.integer:
        return least_miss_solution(programme, least_miss_face(programme, options.start), "highs")
    matrices, ids = Matrices.of(compiled.blocks, len(cells)), np.flatnonzero(cells.specified)
    lower, upper = matrices.whole_bounds() if programme.integer else (matrices.lower, matrices.upper)
    own, bounded = cells[ids], np.flatnonzero((lower > 0) | np.isfinite(upper))
    # On the scale of the importances, the programme's objective is the weighted miss that a fit reports.
    weight = own.priority + own.linear
    to_miss = (own.importance[weight > 0] / weight[weight > 0]).min() if weight.any() else 1.0
    weight = weight * to_miss
    to_objective = 1.0 if own.priority.any() else 1 / to_miss
    model = highs.miss_model(
        scipy.sparse.vstack([matrices.totals[ids], matrices.sums[bounded]]),
        np.append(own.value - own.margin, lower[bounded]),
        np.append(own.value + own.margin, upper[bounded]),
        np.append(np.where(own.hard, np.inf, weight), np.full(len(bounded), np.inf)),
        integer=programme.integer,
    )
    start, sifting = None, 0
    if options.start is not None and programme.integer:
        start = matrices.pack(list(start_weights(options.start, compiled)))
    elif options.start is not None:
        sifting = highs.sift(model, likely_weights(options.start, compiled, matrices))
    limits = {"mip_max_nodes": options.max_iterations or MOST_NODES, "mip_rel_gap": options.tolerance or GAP}
    x, info = highs.run(model, start, **limits), model.getInfo()
    if x is None:
        raise SolverError(
            f"HiGHS found no weights ({model.modelStatusToString(model.getModelStatus())}). Whole weights need hard "
            "targets and bounds that whole numbers can meet: soften them, or raise `max_iterations`."
        )
    x, value = x[: len(matrices.prior)], float(info.objective_function_value)
    bound = min(max(float(info.mip_dual_bound), 0.0), value) if programme.integer else value
    prices = None
    if not programme.integer:
        prices = np.zeros(len(cells))
        prices[ids] = np.array(model.getSolution().row_dual[: len(ids)]) * to_objective
    return Solution.of(
        compiled,
        matrices.unpack(np.round(x) if programme.integer else x),
        "highs",
        "optimal" if highs.is_optimal(model) else "iteration_limit",
        iterations=int(info.mip_node_count if programme.integer else sifting + info.simplex_iteration_count),
        prices=prices,
        objective=value * to_objective,
        lower_bound=bound,
        details={"bound": bound, "gap": (value - bound) / value if value > 1e-9 else 0.0},
    )
