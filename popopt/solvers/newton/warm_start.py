"""Turn an earlier fit into multipliers to start from. The prior, and so the optimum, stays as it is."""

from __future__ import annotations

import numpy as np

from popopt.compile.arrays import Block, Compiled
from popopt.solvers.newton.penalty import Penalty
from popopt.solvers.solution import Start


def multipliers_from(start: Start, compiled: Compiled, penalty: Penalty) -> np.ndarray | None:
    """None where the earlier fit has targets that gave way: their multipliers say nothing about a new problem."""
    earlier = start.solution.prices if start.solution.multipliers is None else start.solution.multipliers
    if earlier is None:
        multiplier = _from_weights(start, compiled) * (penalty.unit * penalty.scale)
    else:
        multiplier = _from_prices(start.compiled, earlier, compiled)
    multiplier *= penalty.free
    gave_way = (penalty.box > 0) & (np.abs(multiplier) > 0.5 * penalty.box)
    return None if gave_way.any() else multiplier


def _from_prices(earlier: Compiled, prices: np.ndarray, compiled: Compiled) -> np.ndarray:
    """The earlier prices of the controls that both problems have."""
    column = {(control.name, control.level): k for k, control in enumerate(earlier.controls)}
    position = np.array([column.get((control.name, control.level), -1) for control in compiled.controls])
    known = position >= 0
    multiplier = np.zeros(len(compiled.cells))
    multiplier[compiled.slots[:, known]] = np.nan_to_num(prices)[earlier.slots[:, position[known]]]
    return multiplier


def _from_weights(start: Start, compiled: Compiled) -> np.ndarray:
    multiplier = np.zeros(len(compiled.cells))
    blocks = {block.label: block for block in compiled.blocks}
    for earlier, weights in zip(start.compiled.blocks, start.solution.weights, strict=True):
        block = blocks.get(earlier.label)
        if block is not None and block.shape == earlier.shape:
            multiplier[block.cell_ids] += _regress(block, weights.matrix(earlier))
    return multiplier


def _regress(block: Block, x: np.ndarray) -> np.ndarray:
    """Fit log(x / prior) by the finest level's controls, weighted by x. It is exact for IPF at one level."""
    start = block.level_spans[-1][0]
    if start < block.shared_controls:
        return np.zeros(len(block.cells))
    incidence, prior = block.incidence[:, start:].astype(float), np.maximum(block.prior(), 1e-300)
    x = np.maximum(x, 1e-9 * prior)
    by_zone = np.zeros(block.slots.shape)
    for zone, (weight, ratio) in enumerate(zip(x.T, np.log(x / prior).T, strict=True)):
        normal = (incidence.T * weight) @ incidence
        normal += np.diag(1e-9 * np.diag(normal) + 1e-30)
        by_zone[zone, start:] = np.linalg.solve(normal, incidence.T @ (weight * ratio))
    return block.gather(by_zone) / block.gather(np.ones_like(by_zone))
