"""Turn an earlier fit into multipliers to start from. The prior, and so the optimum, stays as it is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block, Compiled
from popopt.compile.programme import Programme
from popopt.model.divergences import Divergence
from popopt.runner import Runner
from popopt.solvers.dual import dual_of
from popopt.solvers.dual.by_types import by_level, hessian_of
from popopt.solvers.dual.evaluation import Evaluation, Held
from popopt.solvers.newton.elimination import Reduced, eliminate, jitter
from popopt.solvers.newton.penalty import Penalty
from popopt.solvers.solution import Start
from popopt.solvers.starts import start_weights

_AT_THE_ANSWER = 1e-3  # an error from which the last stage needs only a step or two
_OF_USE = 0.1  # the share of a target by which a start from weights may miss it
_RIDGE = 1e-8  # of a cell's size: of the multipliers that give the same weights, the regression takes the least


class WarmStart(NamedTuple):
    multiplier: np.ndarray
    is_near: bool  # to the answer; if not, it is a start for the first stage


def warm_start(start: Start, programme: Programme, penalty: Penalty, runner: Runner) -> WarmStart | None:
    """None where the earlier fit is of no use."""
    if is_only_weights(start, programme):
        if not _meets_its_own(start):
            return None
        multiplier = _from_weights(start, programme.compiled, penalty) * (penalty.unit * penalty.scale)
        return _judged(multiplier * penalty.free, programme, penalty, runner)
    assert start.multipliers is not None
    multiplier = _from_prices(start.compiled, start.multipliers, programme.compiled) * penalty.free
    # The multipliers of targets that gave way say nothing about a new problem.
    gave_way = (penalty.box > 0) & (np.abs(multiplier) > 0.5 * penalty.box)
    return None if gave_way.any() else WarmStart(multiplier, is_near=True)


def is_only_weights(start: Start, programme: Programme) -> bool:
    """The multipliers of another divergence would give other weights here."""
    return start.multipliers is None or any(
        own.divergence is not None and own.divergence != programme.divergence for own in start.solution.weights
    )


def _meets_its_own(start: Start) -> bool:
    """A fit that is far from its own targets is not worth the regression."""
    compiled = start.compiled
    return bool((compiled.cells.miss(start.solution.totals) <= _OF_USE * compiled.cell_sizes)[compiled.supported].all())


def _from_prices(earlier: Compiled, prices: np.ndarray, compiled: Compiled) -> np.ndarray:
    """The earlier prices of the controls that both problems have."""
    if earlier.slots is compiled.slots:
        return np.nan_to_num(prices)
    column = {(control.name, control.level): k for k, control in enumerate(earlier.controls)}
    position = np.array([column.get((control.name, control.level), -1) for control in compiled.controls])
    known = position >= 0
    multiplier = np.zeros(len(compiled.cells))
    multiplier[compiled.slots[:, known]] = np.nan_to_num(prices)[earlier.slots[:, position[known]]]
    return multiplier


def _from_weights(start: Start, compiled: Compiled, penalty: Penalty) -> np.ndarray:
    """Fit ``log(x / prior)`` by all controls, weighted by x. It is exact for IPF, whose factors are these."""
    parts = zip(compiled.blocks, start_weights(start, compiled), strict=True)
    regressions = [_regress(block, x, penalty[block.cell_ids]) for block, x in parts]
    edge = max(int(block.cell_ids[: block.shared_cells].max(initial=-1)) + 1 for block in compiled.blocks)
    normal, right = np.diag(_RIDGE * (penalty.size * penalty.scale)[:edge]), np.zeros(edge)
    for block, (reduced, shared_right) in zip(compiled.blocks, regressions, strict=True):
        ids = block.cell_ids[: block.shared_cells]
        normal[np.ix_(ids, ids)] += reduced.schur
        right[ids] += shared_right - reduced.correction[:, 0]
    multiplier, free = np.zeros(len(compiled.cells)), np.flatnonzero(penalty.free[:edge])
    multiplier[free] = np.linalg.solve(normal[np.ix_(free, free)], right[free])
    for block, (reduced, _) in zip(compiled.blocks, regressions, strict=True):
        shared, own = np.split(block.cell_ids, [block.shared_cells])
        multiplier[own] = reduced.step[:, 0] + reduced.response @ multiplier[shared]
    return multiplier


def _regress(block: Block, x: np.ndarray, penalty: Penalty) -> tuple[Reduced, np.ndarray]:
    """The normal equations have the shape of a Newton system. Returns it solved, and its shared cells' right side."""
    x = np.ascontiguousarray(x)
    right = block.totals(x * np.log(np.maximum(x, 1e-300) / np.maximum(block.prior(), 1e-300)))
    normal = by_level(block, hessian_of(x, np.ascontiguousarray(block.incidence.T, float), dict(block.varying())))
    system = Evaluation(0.0, right, Held.none(block), lambda: normal)
    ridge = jitter(block, system) + _RIDGE * penalty.size * penalty.scale * (
        np.arange(len(right)) >= block.shared_cells
    )
    return eliminate(block, system, -right[block.shared_cells :, None], ridge, penalty.free), right[
        : block.shared_cells
    ]


def _judged(multiplier: np.ndarray, programme: Programme, penalty: Penalty, runner: Runner) -> WarmStart | None:
    """A start that misses a target by much may hide a conflict, and is then as likely to cost steps as to save them."""
    compiled = programme.compiled
    arguments = [(programme.divergence, multiplier[block.cell_ids]) for block in compiled.blocks]
    totals = compiled.gather(runner.map(_totals, compiled.blocks, arguments, "solve", keep=False))
    if not (np.abs(totals - compiled.cells.value) <= _OF_USE * penalty.size)[penalty.free].all():
        return None
    return WarmStart(multiplier, is_near=penalty.error(penalty.start(multiplier), totals, 0.0) < _AT_THE_ANSWER)


def _totals(block: Block, divergence: Divergence, multiplier: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        evaluation = dual_of(block, divergence).evaluate(multiplier, needs_hessian=False)
    return np.full(len(multiplier), np.inf) if evaluation is None else evaluation.totals
