"""The one check that every solver's answer passes before it gets a status.

It takes only the weights and the prices, and holds them to the declaration: totals are counted afresh, and tested
against the hard targets, the bounds and the divergence's limits. An answer that is called optimal must also meet the
optimality conditions: the misses that come first are no more than the least; the weights are those that the prices
give; and each price is the slope of its cell's loss.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block, Compiled
from popopt.compile.programme import Programme
from popopt.model.divergences import Divergence, has_conjugate
from popopt.solvers.divergence_values import divergence_value, weight_limits_of
from popopt.solvers.dual import dual_of, factors
from popopt.solvers.dual.by_classes import ClassDual
from popopt.solvers.priorities import problem_unit
from popopt.solvers.solution import Solution, SolverOptions, Weights

TOLERANCE = 1e-5  # of a hard target, as `Compiled.noise` counts it, and of a bound, as a share: ten times Newton's own
_OPTIMAL = 1e-3  # the share of the weight that may be out of place, and of the objective that may be left to gain
_AT_LIMIT = 1e-6  # a weight that is this near to a limit, as a share of its prior, is on it


class BlockAudit(NamedTuple):
    totals: np.ndarray
    divergence: float
    beyond_bounds: float  # the largest share by which a bound or a limit of the divergence is broken
    mass: float
    misplaced: float  # weight that the prices would not put where it is


class Audit(NamedTuple):
    totals: np.ndarray
    divergence: float
    broken: np.ndarray  # the hard cells that are missed
    beyond_bounds: float
    doubts: tuple[str, ...]  # every way in which the answer falls short, in words


def audit(programme: Programme, solution: Solution, options: SolverOptions) -> Audit:
    compiled, cells = programme.compiled, programme.compiled.cells
    tolerance = max(TOLERANCE, 10 * (options.tolerance or 0))
    noise = compiled.noise(tolerance)
    gave_way = (cells.miss(solution.totals) > noise)[cells.priority > 0]
    has_conflict = bool(gave_way.any()) or solution.least_miss is not None
    # A user's own terms and constraints have multipliers of their own, which no solution keeps.
    is_plain = has_conjugate(programme.divergence) and not (programme.terms or programme.constraints)
    prices = solution.prices if is_plain else None
    arguments = [
        (programme.divergence, weights, None if prices is None else prices[block.cell_ids], has_conflict)
        for block, weights in zip(compiled.blocks, solution.weights, strict=True)
    ]
    blocks = options.runner.map(_audit_block, compiled.blocks, arguments, "verify")
    totals = compiled.gather([block.totals for block in blocks])
    divergence = sum(block.divergence for block in blocks)
    broken = np.flatnonzero(cells.hard & ~(cells.miss(totals) <= noise) | ~np.isfinite(totals))
    beyond_bounds = max((block.beyond_bounds for block in blocks), default=0.0)

    doubts = []
    if len(broken):
        worst = broken[np.argmax(cells.miss(totals)[broken])]
        doubts.append(f"it misses the hard target {compiled.describe(worst)} by {cells.miss(totals)[worst]:.2g}")
    if beyond_bounds > tolerance:
        doubts.append(f"it breaks a bound by {beyond_bounds:.2g} of its value")
    if solution.least_miss is not None and cells.priority @ (cells.miss(totals) - 10 * noise) > solution.least_miss:
        doubts.append("its miss is not the least")
    if prices is not None and blocks:
        share = max(_OPTIMAL, tolerance)
        mass = sum(block.mass for block in blocks)
        if sum(block.misplaced for block in blocks) > share * mass:
            doubts.append("its weights are not those that its prices give")
        objective = divergence + cells.loss(totals) + share * problem_unit(programme) * mass
        if _duality_gap(compiled, totals, prices, noise, has_conflict) > share * objective:
            doubts.append("its prices are not the slopes of the losses")
    return Audit(totals, divergence, broken, beyond_bounds, tuple(doubts))


def _audit_block(
    block: Block, divergence: Divergence | None, weights: Weights, prices: np.ndarray | None, has_conflict: bool
) -> BlockAudit:
    is_priced_as_is = prices is None or np.array_equal(prices, weights.values)
    if is_priced_as_is and weights.divergence == divergence and factors(block, divergence):
        return _audit_by_classes(block, weights.values)
    x = weights.matrix(block)
    summed = x.sum(axis=1)
    limits = weight_limits_of(divergence, block)
    beyond = _share_beyond(summed, block.lower, block.upper, summed.mean())
    if limits is not None:
        beyond = max(beyond, _share_beyond(x, *limits, x.mean()))
    misplaced = 0.0
    if prices is not None:
        assert divergence is not None
        with np.errstate(all="ignore"):
            priced = dual_of(_held(block, x, limits) if has_conflict else block, divergence).weights(prices)
        misplaced = float(np.fmin(np.abs(x - priced), x).sum())
    value = 0.0 if divergence is None else divergence_value(divergence, block, x)
    return BlockAudit(block.totals(x), value, beyond, float(summed.sum()), misplaced)


def _audit_by_classes(block: Block, multiplier: np.ndarray) -> BlockAudit:
    """For weights that are kept as their prices, and so are in place by definition."""
    dual = ClassDual(block)
    flow = dual.flow(multiplier)
    beyond = _share_beyond(flow.by_type, block.lower, block.upper, flow.by_type.mean())
    return BlockAudit(dual.totals(flow), dual.entropy(flow), beyond, float(flow.by_type.sum()), 0.0)


def _share_beyond(values: np.ndarray, lower: np.ndarray, upper: np.ndarray, typical: float) -> float:
    beyond = np.maximum(lower - values, values - upper)
    return float(np.max(beyond / (np.abs(values) + 0.01 * typical + 1e-300), initial=0))


def _held(block: Block, x: np.ndarray, limits: tuple[np.ndarray, np.ndarray] | None) -> Block:
    """Under a conflict, the least miss holds weights on their limits and bounds, wherever the prices would put them."""
    near = _AT_LIMIT * np.maximum(block.prior(), x)
    least, most = limits or (0.0, np.inf)
    pinned = np.where((x <= least + near) | (x >= most - near), x, np.nan)
    summed = x.sum(axis=1)
    on_bound = (summed <= block.lower * (1 + _AT_LIMIT)) | (summed >= block.upper * (1 - _AT_LIMIT))
    is_settled = ~np.isnan(pinned).any(axis=1)
    lower = np.where(is_settled, 0, np.where(on_bound, summed, block.lower))
    upper = np.where(is_settled, np.inf, np.where(on_bound, summed, block.upper))
    return replace(block, pinned=pinned, lower=lower, upper=upper)


def _duality_gap(
    compiled: Compiled, totals: np.ndarray, prices: np.ndarray, noise: np.ndarray, has_conflict: bool
) -> float:
    """The sum over cells of ``loss(total) + loss*(price) + price * total``, which is zero only at the optimum."""
    cells, ids = compiled.cells[compiled.supported], compiled.supported
    totals, prices, noise = totals[ids], prices[ids], noise[ids]
    residual = np.nan_to_num(totals - cells.value)
    kinked = np.abs(cells.margin * np.abs(prices) + prices * residual + cells.linear * cells.miss(totals))
    # The least miss may hold a total at either end of its interval, against a price of either sign.
    is_held = (cells.priority > 0) | (cells.hard & has_conflict)
    inside = cells.margin + np.where(cells.side == 0, -np.abs(residual), cells.side * residual)
    kinked = np.where(is_held, np.abs(prices) * np.maximum(inside, 0), kinked)
    wrong_side = np.maximum(-cells.side * prices, 0) * ~is_held * compiled.cell_sizes[ids]
    beyond_weight = np.maximum(np.abs(prices) - cells.linear, 0) * (cells.linear > 0) * compiled.cell_sizes[ids]
    gap = np.maximum(kinked - (np.abs(prices) + cells.linear) * noise, 0) + beyond_weight + wrong_side
    with np.errstate(all="ignore"):
        off = np.maximum(np.abs((cells.slopes(totals) + prices) / (2 * cells.quadratic)) - noise, 0)
        gap = np.where(cells.quadratic > 0, cells.quadratic * off**2, gap)
        asked = cells.aim * np.exp(-prices / cells.relative)
        off = np.maximum(np.abs(totals - asked) - noise, 0)
        gap = np.where(cells.relative > 0, cells.relative * off**2 / (totals + asked + noise), gap)
    return float(gap.sum())
