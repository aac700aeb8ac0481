"""A proof of how much weighted miss no weights can avoid.

For any y with ``|y| <= importance`` on soft cells, weak duality gives

    weighted miss >= y . targets - |y| . margins - max over admissible x of y . totals(x).

The multipliers, scaled, make this nearly tight. So do those of the zones in conflict alone, and the direction in
which they move as the losses grow. The best of the three is reported.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from popopt.compile.arrays import Block, Compiled
from popopt.runner import Runner
from popopt.solvers.newton.outer import Dual
from popopt.solvers.newton.penalty import Penalty


def lower_bound(compiled: Compiled, dual: Dual, penalty: Penalty, runner: Runner) -> float | None:
    cells = compiled.cells
    soft = cells.specified & ~cells.hard
    # What no record can add to is missed whatever the weights.
    unsupported = soft & ~compiled.supported
    stranded = float(np.sum((cells.importance * cells.miss(np.zeros(len(cells))))[unsupported]))
    gave_way = (cells.priority > 0) & compiled.supported & (np.abs(dual.multiplier) > 0.99 * penalty.box)
    if not gave_way.any():
        return stranded if stranded or (cells.priority > 0)[soft].all() else None
    if not compiled.size_is_hard:
        return None  # nothing limits the weights of a zone, so this proof has no hold
    near_conflict = np.zeros(len(cells), bool)
    near_conflict[compiled.slots[gave_way[compiled.slots].any(axis=1)]] = True
    directions = dual.multiplier * near_conflict, dual.multiplier, dual.tangent
    # Boxes are in proportion to importances, except across a narrowed gap. So each ratio is a candidate.
    ratios = np.unique(np.float32(cells.importance[gave_way] / penalty.box[gave_way]))[-3:]
    best = 0.0
    for ratio, direction in product(ratios, directions):
        best = max(best, proved_by(compiled, direction * ratio, runner))
        if stranded + best >= 0.9999 * cells.weighted_miss(dual.totals):
            break
    return stranded + best


def proved_by(compiled: Compiled, y: np.ndarray, runner: Runner) -> float:
    """For the cells that some record adds to, where the zones' sizes are hard."""
    cells = compiled.cells
    y = np.where(cells.hard, y, np.clip(y, -cells.importance, cells.importance))
    y *= cells.specified & compiled.supported & (cells.side * y >= 0)
    most = runner.map(_most, compiled.blocks, [(y[block.cell_ids],) for block in compiled.blocks], "solve")
    return float(y @ np.nan_to_num(cells.value) - np.abs(y) @ cells.margin - sum(most))


def _most(block: Block, y: np.ndarray) -> float:
    """An upper bound on ``y . totals`` over weights with the zones' sizes and within the bounds."""
    if not y.any():
        return 0.0
    gain = block.gains(y)
    allowed = block.allowed()
    if allowed is not None:
        gain = np.where(allowed, gain, -np.inf)
    best = gain.max(axis=1)
    # Relax each bound with a multiplier: types that gain pay up to their cap, and types that lose their floor.
    shift = np.where(best > 1e-4 * np.abs(y).max(), best * np.isfinite(block.upper), 0)
    shift = np.where((best < 0) & np.isfinite(best) & (block.lower > 0), best, shift)
    bound = np.where(shift > 0, block.upper, block.lower)
    relaxed = shift @ bound + block.size @ (gain - shift[:, None]).max(axis=0)
    return float(min(relaxed, block.size @ gain.max(axis=0)))
