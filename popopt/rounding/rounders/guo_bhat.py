"""Drawing with checks against the control totals (Guo and Bhat, 2007; steps 3 to 7 of Pandit's lecture).

A household is drawn with a chance in proportion to the weight that it has left, and kept only if no total of the
zone then exceeds its fitted value by more than the threshold. Drawing among the households that pass is the same
as drawing and rejecting. Where none passes, the one that exceeds least is taken, so that the zone is filled.
"""

import numpy as np

from popopt.compiled_code import kernel
from popopt.registry import rounder
from popopt.rounding.area import Area


@rounder(merged=True)
def guo_bhat(area: Area, *, threshold: float = 0.0) -> np.ndarray:
    """Draw one household at a time, and reject those that overshoot a total by more than a share."""
    columns = np.ascontiguousarray(area.incidence.T)

    def one_zone(weights: np.ndarray, total: int, random: np.random.Generator) -> np.ndarray:
        room = np.ceil(columns @ weights * (1 + threshold) - 1e-6)
        return _draw(np.ascontiguousarray(weights), columns, room, random.random(total))

    return area.zone_by_zone(one_zone)


@kernel
def _draw(weights: np.ndarray, columns: np.ndarray, room: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    counts, largest = np.zeros(len(weights), np.int64), np.array([column.max() for column in columns])
    for uniform in uniforms:
        excess = np.where(weights > 0, 0.0, np.inf)
        for k in np.flatnonzero(room < largest):
            excess += np.maximum(columns[k] - max(room[k], 0), 0)
        running = np.cumsum(np.maximum(weights - counts, 1e-6 * weights) * (excess == excess.min()))
        kind = np.searchsorted(running, (1 - uniform) * running[-1])
        counts[kind] += 1
        room -= columns[:, kind]
    return counts
