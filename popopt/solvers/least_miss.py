"""The misses that come first, settled by a linear programme.

Minimise the sum of ``priority * miss`` within the hard targets, the bounds and the divergence's limits. By
complementary slackness, the weights that reach that least sum are those that keep each variable with a reduced cost
on its bound: they are a *face* of the feasible set. On the face some weights are pinned, each target that was met is
hard, and each that gave way stays on its side. What is left is a problem with no priorities and no conflict.
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from popopt import highs
from popopt.compile.arrays import Block
from popopt.compile.cells import Cells
from popopt.compile.programme import Programme
from popopt.solvers.divergence_values import has_unknown_limits, weight_limits_of
from popopt.solvers.matrices import Matrices
from popopt.solvers.solution import OutOfTime, Solution, Start, Weights
from popopt.solvers.starts import likely_weights

_WINDOW = 1e6  # the range of costs in one programme: HiGHS tells reduced costs from zero over about twice these digits
_SAFE = 1e5  # a reduced cost so many times any cost that is still to come will not be overturned by it
_NO_COST = 2e-7  # a smaller reduced cost is a rounding error, with the largest cost at `_WINDOW`
_LARGEST_TOTAL = 1e5  # larger problems are solved in larger units, since HiGHS's tolerances are absolute
_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-8}


class Face(NamedTuple):
    programme: Programme  # the problem that is left
    weights: list[np.ndarray]  # of each block: one of the answers
    miss: np.ndarray  # by cell, at that answer, without what is only a rounding error
    prices: np.ndarray  # the derivative of the least sum by each target
    iterations: int


class _Columns(NamedTuple):
    """A value for each variable of the programme. A row's total is its target, plus its place, plus or less a miss."""

    weights: np.ndarray
    place: np.ndarray  # within the row's interval
    surplus: np.ndarray
    shortfall: np.ndarray
    sums: np.ndarray  # of the types that have bounds


def least_miss_face(
    programme: Programme, deadline: float = np.inf, start: Start | None = None, native: Mapping[str, Any] | None = None
) -> Face:
    """Raises `SolverError` if the hard targets and bounds cannot hold. ``native`` are options of HiGHS."""
    return _Programme(programme).solve(deadline, start, native or {})


def can_settle(programme: Programme) -> bool:
    """Whether a linear programme knows all that limits the weights."""
    return not (programme.integer or programme.constraints or has_unknown_limits(programme.divergence))


def off_the_face(programme: Programme, face: Face, solution: Solution) -> Solution:
    """An answer to the face's problem, as one to the whole. Its weights are kept whole, since some were pinned."""
    parts = zip(face.programme.compiled.blocks, solution.weights, strict=True)
    return replace(
        solution,
        weights=tuple(Weights(weights.matrix(block)) for block, weights in parts),
        lower_bound=proven_bound(programme, face),
        least_miss=float(programme.compiled.cells.priority @ face.miss),
    )


def proven_bound(programme: Programme, face: Face) -> float:
    """The least weighted miss of the cells that come first, for any weights: also beyond the divergence's limits."""
    compiled = programme.compiled
    if face.miss.any() and weight_limits_of(programme.divergence, compiled.blocks[0]) is not None:
        face = least_miss_face(Programme(compiled, None))
    return float(compiled.cells.importance @ face.miss)


class _Programme:
    def __init__(self, programme: Programme) -> None:
        self.programme = programme
        compiled = programme.compiled
        self.matrices = matrices = Matrices.of(compiled.blocks, len(compiled.cells))
        self.ids = np.flatnonzero(compiled.cells.hard | (compiled.cells.priority > 0))
        self.cells = cells = compiled.cells[self.ids]
        self.scale = compiled.cell_scales[self.ids]
        self.bounded = np.flatnonzero((matrices.lower > 0) | np.isfinite(matrices.upper))
        self.unit = max(1.0, np.max((np.abs(cells.value) + cells.extent) / self.scale, initial=0) / _LARGEST_TOTAL)

        least, most = matrices.limits(programme.divergence)
        margin, none = cells.margin / self.scale, np.zeros(len(cells))
        surplus, shortfall = (np.where(cells.hard & (cells.side != side), 0, np.inf) for side in (1, -1))
        lower = _Columns(least, -margin, none, none, matrices.lower[self.bounded])
        upper = _Columns(most, margin, surplus, shortfall, matrices.upper[self.bounded])
        self.ends = np.cumsum([len(part) for part in lower])[:-1]
        self.lower, self.upper = np.concatenate(lower), np.concatenate(upper)
        by_record = cells.priority * self.scale
        costs = by_record * (cells.side <= 0), by_record * (cells.side >= 0)
        self.cost = np.concatenate(_Columns(0 * least, none, *costs, 0 * lower.sums))

    def _model(self) -> Any:
        rows, bounds = len(self.ids), len(self.bounded)
        one = scipy.sparse.eye_array(rows)
        totals = scipy.sparse.diags_array(1 / self.scale) @ self.matrices.totals[self.ids]
        matrix = scipy.sparse.block_array(
            [
                [totals, -one, -one, one, scipy.sparse.csr_array((rows, bounds))],
                [self.matrices.sums[self.bounded], None, None, None, -scipy.sparse.eye_array(bounds)],
            ]
        )
        values = np.append(self.cells.value / self.scale, np.zeros(bounds)) / self.unit
        exact = np.full(len(values), np.inf)
        return highs.miss_model(matrix, values, values, exact, self.lower / self.unit, self.upper / self.unit)

    def solve(self, deadline: float, start: Start | None, native: Mapping[str, Any]) -> Face:
        """Costs that lie far apart are taken from the top down, each round with the reduced costs of the last."""
        model = self._model()
        highs.set_options(model, {**_TOLERANCES, "time_limit": max(deadline - time.time(), 0.0), **native})
        every = np.arange(len(self.cost), dtype=np.int32)
        waiting = self.cost.copy()
        carried = np.zeros(len(waiting))
        duals = np.zeros(len(self.ids))
        iterations = 0
        while True:
            top = max(np.abs(carried).max(), waiting.max()) or 1.0
            admitted = waiting >= min(top / _WINDOW, waiting.max())
            cost = carried + waiting * admitted
            waiting[admitted] = 0
            model.changeColsCost(len(every), every, cost * (_WINDOW / top))
            model.changeColsBounds(len(every), every, self.lower / self.unit, self.upper / self.unit)
            if start is not None:
                iterations += highs.sift(model, likely_weights(start, self.programme.compiled, self.matrices))
                start = None  # later rounds go on from the basis of this one
            point = highs.run_exactly(model)
            if point is None:
                raise OutOfTime
            point *= self.unit
            iterations += model.getInfo().simplex_iteration_count
            solution = model.getSolution()
            duals += np.array(solution.row_dual[: len(duals)]) * (top / _WINDOW)
            reduced = np.array(solution.col_dual)
            carried = np.where(np.abs(reduced) > _NO_COST, reduced, 0) * (top / _WINDOW)
            self._hold(carried, _SAFE * waiting.max())
            carried[self.lower == self.upper] = 0
            if not waiting.any():
                return self._face(_Columns(*np.split(point, self.ends)), duals, iterations)

    def _hold(self, reduced: np.ndarray, least: float) -> None:
        """Keep each variable whose reduced cost is above the least on the bound that it presses on."""
        at_lower = (reduced > least) & np.isfinite(self.lower)
        at_upper = (reduced < -least) & np.isfinite(self.upper)
        self.upper[at_lower] = self.lower[at_lower]
        self.lower[at_upper] = self.upper[at_upper]

    def _face(self, point: _Columns, duals: np.ndarray, iterations: int) -> Face:
        compiled = self.programme.compiled
        lower, upper = _Columns(*np.split(self.lower, self.ends)), _Columns(*np.split(self.upper, self.ends))
        left = replace(compiled, cells=self._held_cells(lower, upper), blocks=self._held_blocks(lower, upper))
        miss, prices = np.zeros((2, len(compiled.cells)))
        rounding_error = 1e-12 * compiled.cell_sizes[self.ids]
        beyond = point.surplus * (self.cells.side <= 0) + point.shortfall * (self.cells.side >= 0)
        miss[self.ids] = np.maximum(beyond * self.scale - rounding_error, 0)
        prices[self.ids] = duals / self.scale
        weights = self.matrices.unpack(point.weights)
        return Face(replace(self.programme, compiled=left), weights, miss, prices, iterations)

    def _held_cells(self, lower: _Columns, upper: _Columns) -> Cells:
        """Each of the programme's cells as a hard range, which is open at one end where it may give way."""
        least = (lower.place + lower.surplus - upper.shortfall) * self.scale
        most = (upper.place + upper.surplus - lower.shortfall) * self.scale
        side = np.isinf(most).astype(np.int8) - np.isinf(least)
        least, most = np.where(np.isinf(least), most, least), np.where(np.isinf(most), least, most)
        cells = self.programme.compiled.cells
        held = {
            "value": self.cells.value + (least + most) / 2,
            "margin": (most - least) / 2,
            "side": side,
            "hard": True,
            "priority": 0,
        }
        return cells.changed(self.ids, **held)

    def _held_blocks(self, lower: _Columns, upper: _Columns) -> tuple[Block, ...]:
        matrices = self.matrices
        floor, cap = matrices.lower.copy(), matrices.upper.copy()
        floor[self.bounded], cap[self.bounded] = lower.sums, upper.sums
        is_pinned = (lower.weights == upper.weights) | (matrices.sums.T @ (cap == 0) > 0)
        # A type whose weights are all settled has no use for a bound, and could not be shifted onto one.
        is_settled = matrices.sums @ ~is_pinned == 0
        floor[is_settled], cap[is_settled] = 0, np.inf
        pinned = matrices.unpack(np.where(is_pinned, lower.weights, np.nan))
        ends = np.cumsum([block.shape[0] for block in matrices.blocks])[:-1]
        parts = zip(matrices.blocks, pinned, np.split(floor, ends), np.split(cap, ends), strict=True)
        return tuple(replace(block, pinned=own, lower=low, upper=high) for block, own, low, high in parts)


def least_miss_solution(programme: Programme, face: Face, solver: str) -> Solution:
    """The answer to a problem that has nothing else to minimise. Its objective is the weighted miss itself."""
    cells = programme.compiled.cells
    first = cells.priority > 0
    least = proven_bound(programme, face)
    return Solution.of(
        programme.compiled,
        face.weights,
        solver,
        "optimal",
        iterations=face.iterations,
        prices=face.prices * (cells.importance[first] / cells.priority[first]).min(),
        objective=least,
        lower_bound=least,
        details={"bound": least, "gap": 0.0},
    )
