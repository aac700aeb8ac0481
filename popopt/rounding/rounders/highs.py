"""Rounding by integer programming, in the manner of PopulationSim's integeriser.

Each zone starts from a systematic draw. HiGHS then turns weights from down to up and back, among candidates drawn
by their fractions, to miss the fitted totals least. What is left of a larger area's miss is carried to its next zone.
"""

import numpy as np

from popopt.highs import sampled
from popopt.registry import rounder
from popopt.rounding import goals, milp
from popopt.rounding.area import BlockArea, systematic
from popopt.rounding.frequencies import adjusted


@rounder(merged=True)
def highs(area: BlockArea, *, candidates: int = 60, nodes: int = 20) -> np.ndarray:
    """Round each weight up or down so as to miss the totals least, zone by zone, with HiGHS."""
    block, counts = area.block, np.zeros(area.weights.shape, np.int64)
    cost, carried = goals.costs(block.cells, area.scale[block.cells.control]), np.zeros(len(block.cells))
    for zone, (weights, cells) in enumerate(zip(area.weights.T, block.slots, strict=True)):
        random, fraction = area.random(zone), weights % 1
        drawn = adjusted(weights, systematic(weights, random.random()), area.households[zone])
        lack = carried[cells] + area.totals[zone] - drawn @ area.incidence
        low, high = np.floor(lack + 1e-3), np.ceil(lack - 1e-3)
        if (low > 0).any() or (high < 0).any():
            add = sampled(fraction * (drawn < weights), candidates, random)
            remove = sampled((1 - fraction) * (drawn > weights), candidates, random)
            drawn += milp.exchange(area.incidence, add * 1.0, remove * 1.0, low, high, cost[cells], nodes)
        counts[:, zone] = drawn
        carried[cells] += area.totals[zone] - drawn @ area.incidence
    return counts
