"""Relative losses that come before the divergence, by a method of multipliers.

Each round solves with a large but finite weight w, and then multiplies each aim by the target over the total reached.
The first round leaves a miss of about ``m / w`` of each target that can be met, for its multiplier m, and every further
round divides that by about w again. Totals that conflict settle where their relative loss is least.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Cells
from popopt.compile.programme import Programme
from popopt.solvers.newton.path import TOLERANCE
from popopt.solvers.priorities import narrowed, problem_unit, steepest_priced_loss
from popopt.solvers.solution import Solution, SolverOptions, Start

_WEIGHT = 1e5  # in the divergence's own scale: enough for two rounds to do
_WIDEST_RANGE = 1e4  # of the weights, for the multipliers' sake
_MOST_ROUNDS = 8
_SETTLED = 1e3  # times the tolerance: a round that moves no total by more leaves the next with nothing to do

Engine = Callable[[Programme, SolverOptions], Solution]


class LastRound(NamedTuple):
    programme: Programme  # with finite weights
    solution: Solution
    prices: np.ndarray | None  # of the problem as declared


def solve_in_rounds(engine: Engine, programme: Programme, options: SolverOptions) -> LastRound:
    compiled, cells = programme.compiled, programme.compiled.cells
    first = cells.relative_priority > 0
    finite = replace(cells, relative=cells.relative + _weights(programme), relative_priority=0 * cells.relative)
    settled = compiled.noise(_SETTLED * (options.tolerance or TOLERANCE))
    earlier: list[Solution] = []
    while True:
        own = replace(programme, compiled=replace(compiled, cells=finite))
        solution = engine(own, options)
        rounds = [*earlier, solution]
        has_settled = bool(earlier) and (np.abs(solution.totals - earlier[-1].totals) <= settled)[first].all()
        has_failed = bool(earlier) and solution.status != "optimal"
        if has_settled or has_failed or len(rounds) == _MOST_ROUNDS:
            break
        earlier = rounds
        reachable = first & compiled.supported
        ratio = np.divide(
            cells.aim, np.maximum(solution.totals, 1e-12 * cells.aim), where=reachable, out=1 + 0 * cells.aim
        )
        finite = replace(finite, aim=finite.aim * ratio)
        options = replace(options, start=Start(compiled, solution))
    return LastRound(own, _joined(rounds, has_settled), _prices(cells, rounds))


def _weights(programme: Programme) -> np.ndarray:
    compiled = programme.compiled
    ranks = narrowed(compiled.cells.relative_priority * compiled.cell_scales)
    if ranks.max() > _WIDEST_RANGE:
        ranks **= np.log(_WIDEST_RANGE) / np.log(ranks.max())
    least = max(_WEIGHT * problem_unit(programme), 100 * steepest_priced_loss(compiled))
    return least * ranks / compiled.cell_scales


def _joined(rounds: list[Solution], has_settled: bool) -> Solution:
    """The last solution, with the steps and the history of all."""
    last = rounds[-1]
    steps = np.cumsum([0, *(solution.iterations for solution in rounds)])
    history = {}
    if last.history:
        history = {
            "iteration": np.concatenate(
                [own.history["iteration"] + at for own, at in zip(rounds, steps, strict=False)]
            ),
            "error": np.concatenate([own.history["error"] for own in rounds]),
        }
    status = last.status if has_settled else "inaccurate"
    return replace(last, status=status, iterations=int(steps[-1]), history=history, multipliers=rounds[0].multipliers)


def _prices(cells: Cells, rounds: list[Solution]) -> np.ndarray | None:
    """Each round adds the same amount to the multipliers of a conflict. Without that, they are the divergence's."""
    before, last = rounds[-2].prices, rounds[-1].prices
    if before is None or last is None:
        return None
    prices = last - len(rounds) * (last - before)
    # A total that gave way moves in proportion to its target.
    return np.where(cells.relative_priority > 0, prices * rounds[-1].totals / cells.aim, prices)
