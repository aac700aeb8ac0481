"""Weights, whole or not, that minimise the weighted absolute miss and nothing else."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy

from popopt import highs
from popopt.compile.arrays import Compiled
from popopt.compile.cells import Cells
from popopt.compile.programme import Programme
from popopt.errors import SolverError
from popopt.solvers.least_miss import least_miss_face, least_miss_solution
from popopt.solvers.limits import require_few_variables
from popopt.solvers.matrices import Matrices
from popopt.solvers.neighbourhoods import improve
from popopt.solvers.solution import TIME_LIMIT, OutOfTime, Solution, SolverOptions
from popopt.solvers.starts import likely_weights, start_weights

MOST_NODES, GAP = 20_000, 1e-4
_SMALL, _MOST_AT_ONCE = 5_000, 500_000  # variables that HiGHS takes all together: as a rule, and if there is no start


class _Costs(NamedTuple):
    """On the scale of the importances, the programme's objective is the weighted miss that a fit reports."""

    of_miss: np.ndarray  # by cell: infinite where it is hard
    to_objective: float

    @classmethod
    def of(cls, cells: Cells) -> _Costs:
        weight = cells.priority + cells.linear
        to_miss = (cells.importance[weight > 0] / weight[weight > 0]).min() if weight.any() else 1.0
        return cls(np.where(cells.hard, np.inf, weight * to_miss), 1.0 if cells.priority.any() else 1 / to_miss)

    def value(self, cells: Cells, totals: np.ndarray) -> float:
        return float(self.of_miss[~cells.hard] @ cells.miss(totals)[~cells.hard])


def solve(programme: Programme, options: SolverOptions) -> Solution:
    """For whole weights, a start must be whole too."""
    if programme.integer:
        return _whole(programme.compiled, options)
    if not programme.compiled.cells.priority.any():
        return _fractional(programme.compiled, options)
    face = least_miss_face(programme, options.deadline, options.start, options.solver_options)
    return least_miss_solution(programme, face, "highs")


def _enough(options: SolverOptions) -> float:
    """The gap that will do."""
    return float((options.solver_options or {}).get("mip_rel_gap", options.tolerance or GAP))


def _model(compiled: Compiled, costs: _Costs, options: SolverOptions, integer: bool) -> tuple[Any, Matrices]:
    """Its first rows are the specified cells."""
    cells = compiled.cells
    matrices, ids = Matrices.of(compiled.blocks, len(cells)), np.flatnonzero(cells.specified)
    lower, upper = matrices.whole_bounds() if integer else (matrices.lower, matrices.upper)
    bounded = np.flatnonzero((lower > 0) | np.isfinite(upper))
    model = highs.miss_model(
        scipy.sparse.vstack([matrices.totals[ids], matrices.sums[bounded]]),
        np.append(cells.low[ids], lower[bounded]),
        np.append(cells.high[ids], upper[bounded]),
        np.append(costs.of_miss[ids], np.full(len(bounded), np.inf)),
        integer=integer,
    )
    limits = {"mip_max_nodes": options.max_iterations or MOST_NODES, "mip_rel_gap": _enough(options)}
    highs.set_options(model, {**limits, "time_limit": options.seconds_left, **(options.solver_options or {})})
    return model, matrices


def _fractional(compiled: Compiled, options: SolverOptions) -> Solution:
    cells, costs = compiled.cells, _Costs.of(compiled.cells)
    model, matrices = _model(compiled, costs, options, integer=False)
    sifting = 0 if options.start is None else highs.sift(model, likely_weights(options.start, compiled, matrices))
    x = highs.run_exactly(model)
    if x is None:
        raise OutOfTime
    value, prices = float(model.getInfo().objective_function_value), np.zeros(len(cells))
    prices[cells.specified] = np.array(model.getSolution().row_dual[: cells.specified.sum()]) * costs.to_objective
    return Solution.of(
        compiled,
        matrices.unpack(x[: len(matrices.prior)]),
        "highs",
        "optimal",
        iterations=sifting + model.getInfo().simplex_iteration_count,
        prices=prices,
        objective=value * costs.to_objective,
        lower_bound=value,
        details={"bound": value, "gap": 0.0},
    )


class _Best(NamedTuple):
    counts: list[np.ndarray]
    value: float  # infinite if it breaks a hard target
    bound: float
    nodes: int

    @property
    def gap(self) -> float:
        return (
            (self.value - min(self.bound, self.value)) / self.value
            if 1e-9 < self.value < np.inf
            else float(self.value > 1)
        )


def _whole(compiled: Compiled, options: SolverOptions) -> Solution:
    """Improve the start where it still misses. Only a small problem, or one with no sound start, is taken whole."""
    costs, enough = _Costs.of(compiled.cells), _enough(options)
    best = _Best([], np.inf, 0.0, 0) if options.start is None else _improved(compiled, costs, options)
    if best.gap > enough and options.seconds_left and (compiled.variables <= _SMALL or best.value == np.inf):
        best = _all_at_once(compiled, costs, options, best)
    if best.value == np.inf and not options.seconds_left:
        raise OutOfTime
    if best.value == np.inf:
        raise SolverError(
            "HiGHS found no weights. Whole weights need hard targets and bounds that whole numbers can meet: "
            "soften them, or raise `max_iterations`."
        )
    status, bound = "optimal", min(best.bound, best.value)
    notes: tuple[str, ...] = ()
    if best.gap > enough and not options.seconds_left:
        status = TIME_LIMIT
    elif best.gap > enough:
        status = "iteration_limit"
        notes = (
            f"highs did not converge to a proven best: the gap is {best.gap:.2%}. `max_iterations` sets its effort.",
        )
    return Solution.of(
        compiled,
        best.counts,
        "highs",
        status,
        iterations=best.nodes,
        objective=best.value * costs.to_objective,
        lower_bound=bound,
        details={"bound": bound, "gap": best.gap},
        warnings=notes,
    )


def _improved(compiled: Compiled, costs: _Costs, options: SolverOptions) -> _Best:
    start, cells = options.start, compiled.cells
    assert start is not None and start.relaxed is not None
    counts = list(start_weights(start, compiled))
    bound = (start.relaxed.lower_bound or 0.0) if cells.priority.any() else 0.0
    enough = bound * (1 + (_enough(options)))
    totals, nodes = improve(start.compiled, counts, start.relaxed, costs.of_miss, enough, options)
    return _Best(counts, np.inf if len(cells.broken(totals)) else costs.value(cells, totals), bound, nodes)


def _all_at_once(compiled: Compiled, costs: _Costs, options: SolverOptions, best: _Best) -> _Best:
    require_few_variables(compiled, _MOST_AT_ONCE, "integer")
    model, matrices = _model(compiled, costs, options, integer=True)
    x, info = highs.run(model, matrices.pack(best.counts) if best.counts else None), model.getInfo()
    best = best._replace(bound=max(best.bound, float(info.mip_dual_bound)), nodes=best.nodes + int(info.mip_node_count))
    if x is None or info.objective_function_value >= best.value - 1e-9:
        return best
    return best._replace(
        counts=matrices.unpack(np.round(x[: len(matrices.prior)])), value=float(info.objective_function_value)
    )
