"""Results in the user's own terms: a mean, a share or a quantile, where the solver has a total."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from popopt.compile.arrays import Block, Compiled


def as_stated(compiled: Compiled, totals: np.ndarray, by_member: Iterable[tuple[Block, np.ndarray]]) -> np.ndarray:
    """By cell. ``by_member`` gives each block's (H, Z) weights. A ratio is NaN where its area has nobody to count."""
    if not compiled.ratios:
        return totals
    result = np.where(np.isnan(compiled.cells.asked), totals, np.nan)
    ratios = {ratio.control: ratio for ratio in compiled.ratios}
    shared: dict[int, np.ndarray] = {}  # each record's weight, in the cells that several blocks add to
    for block, weights in by_member:
        for areas in block.levels:
            own = [k for k in ratios if areas.start <= k < areas.end]
            by_area = areas.summed(weights) if own else weights
            for k in own:
                cells = block.cell_ids[areas.cells[k]]
                if k >= block.shared_controls:
                    result[cells] = ratios[k].of_rows(block.members).reached(by_area)
                    continue
                for cell, column in zip(cells.tolist(), by_area.T, strict=True):
                    shared.setdefault(cell, np.zeros(len(compiled.sample)))[block.members] += column
    for cell, column in shared.items():
        result[cell] = ratios[compiled.cells.control[cell]].reached(column[:, None])[0]
    return result
