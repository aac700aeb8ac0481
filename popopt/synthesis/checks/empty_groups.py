"""``N - r D = 0`` also holds where there is nobody to count. That is no way to meet a mean or a quantile."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from popopt import labels
from popopt.compile.arrays import Block, Compiled
from popopt.errors import InfeasibleError
from popopt.solvers.solution import Solution

_EMPTIED = 1e-3  # of the denominator under the prior
_REMEDY = "Correct the value, leave it blank, or give it a `standard_error`."


def _denominators(block: Block, weights: np.ndarray) -> np.ndarray:
    by_zone = np.zeros(block.slots.shape)
    for ratio in block.ratios:
        by_zone[:, ratio.control] = ratio.base @ weights
    return block.gather(by_zone)


def _expected(compiled: Compiled) -> np.ndarray:
    return compiled.gather([_denominators(block, block.usable_prior()) for block in compiled.blocks])


def _out_of_reach(compiled: Compiled) -> np.ndarray:
    """The cells whose usable records all lie on the wrong side of the value."""
    reaching = []
    for block in compiled.blocks:
        by_zone, is_usable = np.zeros((2, *block.slots.shape)), block.usable_prior() > 0
        for ratio, (control, entries) in zip(block.ratios, block.varying(), strict=True):
            counts = is_usable & ((ratio.base > 0)[:, None] | (entries != 0))
            by_zone[:, :, control] = (counts & (entries >= 0)).any(axis=0), (counts & (entries <= 0)).any(axis=0)
        reaching.append([block.gather(own) for own in by_zone])
    can_rise, can_fall = (compiled.gather([own[way] for own in reaching]) > 0 for way in range(2))
    cells = compiled.cells
    is_stuck = ((cells.side >= 0) & ~can_rise) | ((cells.side <= 0) & ~can_fall)
    return is_stuck & (can_rise | can_fall) & cells.specified & (cells.margin == 0)


def refuse_hard_ratios(compiled: Compiled) -> None:
    if compiled.varying_ratios and len(ids := np.flatnonzero(_out_of_reach(compiled) & compiled.cells.hard)):
        raise InfeasibleError(
            f"hard targets cannot be met: all usable sample records lie on one side of "
            f"{labels.some(map(compiled.as_stated, ids.tolist()))}. {_REMEDY}",
            compiled.frame(ids),
        )


def ratios_of_nobody(compiled: Compiled) -> Iterator[str]:
    if not compiled.varying_ratios:
        return
    is_asked = (compiled.cells.extent > 0) & compiled.cells.specified & compiled.inhabited
    ids = np.flatnonzero(is_asked & (_expected(compiled) == 0))
    if len(ids):
        yield (
            f"no usable sample record counts towards {labels.some(map(compiled.describe, ids.tolist()))}, so there is "
            "nothing to take a mean, a share or a quantile of. Check `where` and the categories."
        )


def emptied(compiled: Compiled, solution: Solution) -> tuple[str, ...]:
    """A warning of the ratios whose denominator a fit has all but removed."""
    if not compiled.varying_ratios:
        return ()
    parts = zip(compiled.blocks, solution.weights, strict=True)
    reached = compiled.gather([_denominators(block, weights.matrix(block)) for block, weights in parts])
    ids = np.flatnonzero(compiled.cells.specified & (reached < _EMPTIED * _expected(compiled)))
    if not len(ids):
        return ()
    stated = labels.some(map(compiled.as_stated, ids.tolist()))
    return (f"conflict: the fit leaves nobody to count for {stated}, which is why that shows no miss. {_REMEDY}",)
