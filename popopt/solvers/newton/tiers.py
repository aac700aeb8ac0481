"""Priorities too far apart for one solve, in a problem too large for a linear programme.

A target that gives way drives multipliers to the end of its box, and large multipliers cost the totals their digits.
So boxes span only a `WINDOW`. That is exact as long as no target above the window gives way. If one does, the top
tier is solved first and held at the totals that it reaches, and then the rest.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.compile.cells import Cells
from popopt.compile.programme import Programme
from popopt.solvers.newton.path import TOLERANCE, Answer, follow_path
from popopt.solvers.newton.penalty import WINDOW, ranks_of
from popopt.solvers.priorities import problem_unit
from popopt.solvers.solution import SolverOptions

_TIER = 100.0  # priorities within this factor of the top one are settled together, as the window's others look on
_STRENGTHS = (1e2, 1e4)  # in units: the weaker costs fewer digits, but may not reach every total
_SAME = 1e-3  # the share by which totals from huge multipliers may have been off
_SLACK = 10  # times the solver's tolerance: a total is held so loosely, since it was found no more exactly


def solve_in_tiers(programme: Programme, options: SolverOptions, answer: Answer) -> Answer:
    """``answer`` is the first solve's."""
    options = replace(options, start=None)
    while answer.dual.converged and (answer.missed_first & (ranks_of(answer.compiled) > WINDOW)).any():
        compiled = answer.compiled
        cells, ranks = compiled.cells, ranks_of(compiled)
        lifted = np.where(ranks > 0, np.maximum(ranks, ranks.max() / WINDOW), 0) / compiled.cell_scales
        top = follow_path(programme.with_cells(replace(cells, priority=lifted)), options).after(answer.dual.history)
        if not top.dual.converged:
            return top
        ids = np.flatnonzero(ranks > ranks.max() / _TIER)
        held = _held(compiled, top, ids, _SLACK * (options.tolerance or TOLERANCE))
        answer = follow_path(programme.with_cells(held), options).after(top.dual.history)
    return answer


def _held(compiled: Compiled, top: Answer, ids: np.ndarray, tolerance: float) -> Cells:
    """Those of the cells that were met are hard. The others may come nearer to their targets, but not go further."""
    cells, totals = compiled.cells[ids], top.dual.totals[ids]
    slack = compiled.noise(tolerance)[ids] + 1e-7 * compiled.cell_sizes[ids]
    gave_way = cells.miss(totals) > slack
    side = np.where(gave_way, np.sign(cells.value - totals), cells.side)
    value = np.where(gave_way, totals - side * slack, cells.value)
    margin = np.where(gave_way, 0, cells.margin + cells.miss(totals))
    return compiled.cells.changed(ids, value=value, margin=margin, side=side, hard=True, priority=0)


def without_conflict(programme: Programme, options: SolverOptions, answer: Answer) -> Answer:
    """Solve again with each soft target at the total that it reached: the same weights, from small multipliers.

    Returns the answer as it is if that leads to other totals.
    """
    compiled, totals = programme.compiled, answer.dual.totals
    cells, size = compiled.cells, np.maximum(compiled.cell_sizes, np.abs(totals))
    ids = np.flatnonzero((cells.priority > 0) | cells.is_priced)
    was_met = ~cells.is_priced & (cells.miss(totals) <= 1e-6 * size) & (cells.margin == 0) & (cells.side == 0)
    value = np.where(was_met, cells.value, totals)
    # The totals that were reached are slightly off. Let those take that up which have given way already.
    weight = np.where(was_met, 10, 1) * problem_unit(programme) / compiled.cell_scales
    for strength in _STRENGTHS:
        reached = cells.unweighted().changed(ids, value=value[ids], margin=0, side=0, linear=strength * weight[ids])
        again = follow_path(programme.with_cells(reached), replace(options, start=None))
        if again.dual.converged and (np.abs(again.dual.totals - totals) <= _SAME * size)[ids].all():
            return again.after(answer.dual.history)
    return answer
