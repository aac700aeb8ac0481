"""Relative losses that come before the divergence, by a method of multipliers.

A solve with a large but finite weight w leaves each target b missed by about ``b p / w``, for its price p. So the next
round aims at ``b exp(p / w)``, which divides that miss by about w again. Totals that conflict settle where their
relative loss is least.

A multiplier is the price plus a part that grows with w where totals conflict. Newton tells the two apart. With other
solvers the whole multiplier takes the place of the price, and that part adds up from round to round.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.compile.cells import Cells
from popopt.compile.programme import Programme
from popopt.solvers.least_miss import can_settle, least_miss_face, off_the_face
from popopt.solvers.newton.path import SMALL, TOLERANCE
from popopt.solvers.priorities import narrowed, problem_unit, steepest_priced_loss
from popopt.solvers.solution import TIME_LIMIT, OutOfTime, Solution, SolverOptions, Start

_NEWTON_WEIGHT, _CONIC_WEIGHT = 1e6, 3e2  # the least w, in the divergence's own scale: what each can solve exactly
_NEWTON_TOP_WEIGHT, _WIDEST_RANGE = 1e7, 1e3  # the largest multipliers cost the totals their digits
_EXACT_ROUNDS, _EXACT_IF_NEAR, _MOST_ROUNDS = 3, 6, 12
_CREEP = 1e-4  # totals in conflict near their limit slowly: after the exact rounds, a move by this share is none
_NEAR = 1e-3  # where no target is missed by a larger share, the conflicts add little to the multipliers
# Multipliers below the first have digits to spare for w to grow by the second, and then one more round is enough.
_NO_CONFLICT, _BOOST = 1e3, 100.0
_OF_THE_FACE = ("value", "margin", "side", "hard", "priority")  # the fields of cells that a face changes

Engine = Callable[[Programme, SolverOptions], Solution]


class LastRound(NamedTuple):
    programme: Programme  # with finite weights
    solution: Solution  # with the prices of that programme
    prices: np.ndarray | None  # of the problem as declared


def solve_in_rounds(engine: Engine, programme: Programme, options: SolverOptions) -> LastRound:
    compiled = programme.compiled
    is_newton = options.solver == "newton"
    rounds = _newton_rounds if is_newton else _conic_rounds
    if not (compiled.cells.priority.any() and can_settle(programme)) or (is_newton and compiled.variables > SMALL):
        return rounds(engine, programme, options)
    # The absolute misses come first of all. Settled once, they need no weight above that of the rounds.
    face = least_miss_face(programme, options.deadline)
    last = rounds(engine, face.programme, options)
    finite = replace(last.programme.compiled.cells, **{name: getattr(compiled.cells, name) for name in _OF_THE_FACE})
    return LastRound(programme.with_cells(finite), off_the_face(programme, face, last.solution), last.prices)


def _newton_rounds(engine: Engine, programme: Programme, options: SolverOptions) -> LastRound:
    compiled, cells = programme.compiled, programme.compiled.cells
    first = (cells.relative_priority > 0) & compiled.supported
    ranks = _ranks(compiled)
    finite = _with_finite_weights(programme, ranks, min(_NEWTON_WEIGHT, _NEWTON_TOP_WEIGHT / ranks.max()))
    noise = 3 * compiled.noise(options.tolerance or TOLERANCE)
    rounds: list[Solution] = []
    while True:
        rounds.append(last := engine(programme.with_cells(finite), options))
        assert last.prices is not None and last.multipliers is not None
        # The price is an estimate, and a poor one for a target that only weights of zero can meet.
        is_near = (np.abs(last.totals - cells.aim) <= _NEAR * compiled.cell_sizes)[first].all()
        price = last.multipliers if is_near else last.prices
        aim = _shifted_aim(cells, finite, price)
        next_move = np.abs(last.totals * (aim / finite.aim - 1))
        if len(rounds) > 1:
            next_move = np.minimum(next_move, np.abs(last.totals - rounds[-2].totals))
        exact_rounds = _EXACT_IF_NEAR if is_near else _EXACT_ROUNDS
        allowed = noise
        if len(rounds) >= exact_rounds:
            allowed = noise + _CREEP * compiled.cell_sizes
        has_settled = bool((next_move <= allowed).all())
        if has_settled or len(rounds) == _MOST_ROUNDS:
            solution = replace(_joined(rounds, has_settled), prices=last.multipliers)
            return LastRound(programme.with_cells(finite), solution, _by_target(cells, last.prices, last.totals))
        largest = np.abs(last.multipliers * compiled.cell_scales)[first].max(initial=0)
        if len(rounds) == 1 and largest < _NO_CONFLICT * problem_unit(programme):
            finite = replace(finite, relative=np.where(first, _BOOST * finite.relative, finite.relative))
            aim = _shifted_aim(cells, finite, price)
        finite, options = replace(finite, aim=aim), replace(options, start=Start(compiled, last))


def _shifted_aim(cells: Cells, finite: Cells, price: np.ndarray) -> np.ndarray:
    shift = np.divide(price, finite.relative, out=np.zeros(len(cells)), where=cells.relative_priority > 0)
    return cells.aim * np.exp(np.clip(shift, -1, 1))


def _conic_rounds(engine: Engine, programme: Programme, options: SolverOptions) -> LastRound:
    compiled, cells = programme.compiled, programme.compiled.cells
    first = (cells.relative_priority > 0) & compiled.supported
    finite = _with_finite_weights(programme, _ranks(compiled), _CONIC_WEIGHT)
    noise = 3 * compiled.noise(options.tolerance or TOLERANCE)
    rounds = [last := engine(programme.with_cells(finite), options)]
    before, has_settled = last, False
    while not has_settled and len(rounds) < _MOST_ROUNDS and last.status != TIME_LIMIT:
        before = last
        # The total is ``aim * exp(-multiplier / w)``, and is known to more digits than the multiplier.
        ratio = np.where(first, cells.aim / np.maximum(before.totals, 1e-12 * cells.aim), 1)
        finite = replace(finite, aim=finite.aim * ratio)
        try:
            rounds.append(last := engine(programme.with_cells(finite), options))
        except OutOfTime:
            rounds[-1] = last = replace(last, status=TIME_LIMIT)
        moved = np.abs(last.totals - before.totals)
        has_settled = bool((moved <= noise + _CREEP * np.abs(last.totals))[first].all())
    prices = None
    if last.prices is not None and before.prices is not None:
        prices = _by_target(cells, last.prices - len(rounds) * (last.prices - before.prices), last.totals)
    return LastRound(programme.with_cells(finite), _joined(rounds, has_settled), prices)


def _ranks(compiled: Compiled) -> np.ndarray:
    ranks = narrowed(compiled.cells.relative_priority * compiled.cell_scales)
    if ranks.max() > _WIDEST_RANGE:
        ranks **= np.log(_WIDEST_RANGE) / np.log(ranks.max())
    return ranks


def _with_finite_weights(programme: Programme, ranks: np.ndarray, least: float) -> Cells:
    compiled, cells = programme.compiled, programme.compiled.cells
    least = max(least * problem_unit(programme), 100 * steepest_priced_loss(compiled))
    return replace(cells, relative=cells.relative + least * ranks / compiled.cell_scales)


def _joined(rounds: list[Solution], has_settled: bool) -> Solution:
    """The last solution, with the steps and the history of all."""
    last = rounds[-1]
    steps = np.cumsum([0, *(solution.iterations for solution in rounds)])
    history = {}
    if last.history:
        iterations = [own.history["iteration"] + spent for own, spent in zip(rounds, steps, strict=False)]
        errors = [own.history["error"] for own in rounds]
        history = {"iteration": np.concatenate(iterations), "error": np.concatenate(errors)}
    warnings = tuple(dict.fromkeys(warning for own in rounds for warning in own.warnings))
    status = last.status if has_settled or last.status == TIME_LIMIT else "inaccurate"
    return replace(last, status=status, iterations=int(steps[-1]), history=history, warnings=warnings)


def _by_target(cells: Cells, prices: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """A total that gave way moves in proportion to its target."""
    return np.where(cells.relative_priority > 0, prices * totals / cells.aim, prices)
