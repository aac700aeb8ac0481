"""Turn an earlier fit into multipliers to start from. The prior, and so the optimum, stays as it is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from popopt.compile.arrays import Block, Compiled
from popopt.errors import InputError
from popopt.solvers.newton.penalty import Penalty

if TYPE_CHECKING:
    from popopt.model.fit import Fit


def multipliers_from(start: Fit, compiled: Compiled, penalty: Penalty) -> np.ndarray | None:
    """None where the earlier fit has targets that gave way: their multipliers say nothing about a new problem."""
    earlier, solution = start._compiled, start._solution
    if not (earlier.zones.equals(compiled.zones) and earlier.sample.ids.equals(compiled.sample.ids)):
        raise InputError("a fit can start another only on the same sample and zones.")
    if solution.prices is None:
        multiplier = np.zeros(len(compiled.cells))
        theirs = {block.label: (block, w) for block, w in zip(earlier.blocks, solution.weights, strict=True)}
        for block in compiled.blocks:
            other, weights = theirs.get(block.label, (None, None))
            if other is not None and weights is not None and other.shape == block.shape:
                multiplier[block.cell_ids] += _regress(block, weights.matrix(other))
        multiplier *= penalty.unit * penalty.scale
    else:
        names = [pd.Index([(c.name, c.level) for c in p.controls], tupleize_cols=False) for p in (earlier, compiled)]
        position = names[0].get_indexer(names[1])
        multiplier, known = np.zeros(len(compiled.cells)), position >= 0
        multiplier[compiled.slots[:, known]] = np.nan_to_num(solution.prices)[earlier.slots[:, position[known]]]
    multiplier *= penalty.free
    return None if (np.abs(multiplier) > 0.5 * penalty.box)[penalty.box > 0].any() else multiplier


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
