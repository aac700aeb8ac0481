"""Let each zone that lags behind catch up on its own.

A Newton step of a whole block is only as long as its worst zone allows, and among thousands of small zones one is
always bad. But with the other levels and the bounds' shifts held, zones do not depend on each other. So after each
step, those that are far from their own answers are solved one by one, which can only lower the dual.
"""

from __future__ import annotations

import numpy as np

from popopt.solvers.dual import BlockDual
from popopt.solvers.dual.by_classes import ClassDual
from popopt.solvers.newton import zone_kernels
from popopt.solvers.newton.penalty import Penalty

_PATIENCE = 3.0  # a zone is solved to this many times less than the error that sets it going
_RULED_OUT = -1e9  # in units: the multiplier that stands for a hard zero
LEAST_WORK = 100_000  # classes times zones: with fewer, more steps of the whole block cost no more


class Zones:
    """The areas of a block's finest level, at one stage."""

    def __init__(self, dual: ClassDual, penalty: Penalty) -> None:
        self.dual = dual
        self.areas = areas = dual.block.levels[-1]
        self.ids = ids = np.ascontiguousarray(areas.cells[areas.start :].T)
        self.cells = zone_kernels.Cells(
            multiplier=np.zeros(0),
            value=penalty.value[ids],
            ridge=penalty.ridge[ids] / penalty.stage.strength,
            aim=penalty.aim[ids],
            give=penalty.give_now[ids],
            free=penalty.free[ids],
            allowed=np.sqrt(penalty.size * penalty.scale)[ids] / _PATIENCE,
            unit=penalty.unit[ids],
        )
        self.classes = _listed(dual.by_control[-1])
        self.log_size = np.log(np.maximum(areas.summed(dual.block.size), 1e-300))
        counts_all = np.flatnonzero((dual.by_control[-1] > 0).all(axis=1))
        self.lowering = int(min(counts_all, key=lambda k: self.cells.give[:, k].max(), default=-1))

    def catch_up(self, multiplier: np.ndarray, shift: np.ndarray, accuracy: float) -> np.ndarray:
        """The step of the block's multipliers that solves each zone whose error is above the accuracy."""
        room = zone_kernels.Room.of(*self.classes.by_control.shape)
        start = np.where(self.dual.block.forbidding[self.ids], _RULED_OUT * self.cells.unit, multiplier[self.ids])
        cells = self.cells._replace(multiplier=start.copy(), allowed=accuracy * self.cells.allowed)
        offered, parent = self.dual.offered(multiplier, shift), self.areas.parent
        zone_kernels.settle(offered, parent, self.log_size, self.classes, cells, self.lowering, _PATIENCE, room)
        step = np.zeros(len(multiplier))
        step[self.ids] = cells.multiplier - start
        return step


def zones_of(dual: BlockDual, penalty: Penalty, has_struggled: bool) -> Zones | None:
    """Under entropy, where the losses are smooth, and the finest level is the block's own.

    It must also be much work, or steps of the whole block must have proved slow.
    """
    finest = dual.block.levels[-1]
    if not isinstance(dual, ClassDual) or penalty.stage.barrier or finest.end <= dual.block.shared_controls:
        return None
    is_much_work = len(dual.incidence[-1]) * len(finest.parent) >= LEAST_WORK
    return Zones(dual, penalty) if is_much_work or has_struggled else None


def _listed(by_control: np.ndarray) -> zone_kernels.Classes:
    row, control = np.divmod(np.flatnonzero(by_control.T), len(by_control))
    starts = np.searchsorted(row, np.arange(by_control.shape[1] + 1))
    return zone_kernels.Classes(
        by_control, starts.astype(np.uint64), control.astype(np.uint64), by_control[control, row]
    )
