"""Exchange households in one zone by a small integer programme."""

from __future__ import annotations

import numpy as np
import scipy

from popopt import highs


def exchange(
    incidence: np.ndarray,
    add: np.ndarray,
    remove: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    cost: np.ndarray,
    nodes: int,
) -> np.ndarray:
    """The change in each type's count that brings the change in totals nearest to ``[low, high]``.

    The count of a type may rise by ``add`` and fall by ``remove``, and their sum stays. No change is the start.
    """
    free, rows = np.flatnonzero(add + remove > 0), np.flatnonzero(cost > 0)
    change = np.zeros(len(add), np.int64)
    if len(free):
        matrix = scipy.sparse.csc_array(np.vstack([incidence[free][:, rows].T, np.ones(len(free))]))
        ends = np.append(low[rows], 0), np.append(high[rows], 0)
        model = highs.miss_model(matrix, *ends, np.append(cost[rows], np.inf), -remove[free], add[free], integer=True)
        found = highs.run(model, np.zeros(len(free)), mip_max_nodes=nodes, **highs.QUICK)
        if found is not None:
            change[free] = np.round(found[: len(free)])
    return change
