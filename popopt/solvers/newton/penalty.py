"""The losses as the dual sees them.

A cell with value b and multiplier m adds ``-b m`` to the dual. A squared loss adds a ridge, an interval of
half-width h adds ``h |m|``, and an absolute loss of weight B confines m to the box ``[-B, B]``. The box is kept
by a primal-dual log barrier, and ``|m|`` is smoothed.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from popopt.compile.arrays import Cells
from popopt.solvers.priorities import narrowed

# A miss that comes before the divergence is given this many times the divergence's own scale as its weight.
PRIORITY = 1e4
_FIRST_REACH = 50.0  # the largest multiplier of the first stage, in units: far beyond it, Newton steps are short
_FIRST_BARRIER = 0.01  # lets each total of the first stage be off by about this share
_TO_THE_WALL = 0.9995  # the share of the way to the end of a box that one step may go


class Stage(NamedTuple):
    """One of the easier problems that lead to the real one, which is ``Stage(1, 0)``.

    Heavy losses make the dual nearly piecewise linear, where Newton steps are short. So the losses begin light,
    and grow once the barrier has shown which targets give way.
    """

    strength: float  # multiplies every loss
    barrier: float


_REAL = Stage(1.0, 0.0)


class Point(NamedTuple):
    """Multipliers, with the variables that the barrier needs beside them."""

    multiplier: np.ndarray
    # The distances to the ends of the box are kept apart, as they can be far below a multiplier's precision.
    below: np.ndarray
    above: np.ndarray
    surplus: np.ndarray  # the slack of the lower end: by how much a total lies above its target
    shortfall: np.ndarray  # that of the upper end
    side: np.ndarray  # where in its interval a total lies, from 1 (low end) to -1


@dataclass(frozen=True)
class Penalty:
    value: np.ndarray
    margin: np.ndarray
    ridge: np.ndarray  # a squared loss of weight q adds ridge * m**2 / 2, with ridge = 1 / (2 q)
    box: np.ndarray  # 0 where there is none
    free: np.ndarray  # whether the multiplier is a variable
    unit: np.ndarray  # a multiplier of this size changes weights by about their own size
    scale: np.ndarray  # the size of a typical entry of the control
    size: np.ndarray  # what the cell's residual is relative to
    stage: Stage = _REAL

    @classmethod
    def of(cls, cells: Cells, scale: np.ndarray, unit: float) -> Penalty:
        """``scale`` is by cell. ``unit`` is the multiplier of a count that about doubles the weights."""
        specified = cells.specified
        # A miss that comes first must also outweigh the steepest of the losses that have a weight.
        slopes = (cells.linear + 2 * cells.quadratic * np.fmax(np.abs(cells.value), scale)) * scale * specified
        first = np.clip(100 * np.max(slopes, initial=0), PRIORITY * unit, PRIORITY**2 * unit)
        box = (first * narrowed(cells.priority * scale) / scale + cells.linear) * specified
        squared = specified & (cells.quadratic > 0)
        free = specified & (cells.hard | squared | (box > 0))
        value = np.where(free, cells.value, 0)
        return cls(
            value=value,
            margin=cells.margin * free,
            ridge=np.divide(0.5, cells.quadratic, out=np.zeros(len(cells)), where=squared),
            box=box,
            free=free,
            unit=unit / scale,
            scale=scale,
            size=np.maximum(np.abs(value), scale),
        )

    def __getitem__(self, index: Any) -> Penalty:
        by_cell = [field.name for field in fields(self) if field.name != "stage"]
        return replace(self, **{name: getattr(self, name)[index] for name in by_cell})

    def only(self, kept: np.ndarray) -> Penalty:
        """The same, with the other cells' multipliers held at zero."""
        names = "value", "margin", "ridge", "box", "free"
        return replace(self, **{name: getattr(self, name) * kept for name in names})

    def at(self, stage: Stage) -> Penalty:
        return replace(self, stage=stage)

    def first_stage(self) -> Stage:
        """Losses so light that no multiplier can grow beyond `_FIRST_REACH`."""
        # A squared loss has no box. Take its multiplier at a miss of a tenth.
        reach = np.divide(0.1 * self.size, self.ridge, out=self.box.copy(), where=self.ridge > 0) / self.unit
        strength = min(1, _FIRST_REACH / max(reach.max(initial=0), 1e-9))
        has_kinks = self.box.any() or self.margin.any()
        return Stage(strength, _FIRST_BARRIER if has_kinks else 0.0)

    def start(self, multiplier: np.ndarray) -> Point:
        """The point of these multipliers, moved well inside their boxes."""
        box = self.stage.strength * self.box
        boxed = self.box > 0
        multiplier = np.where(boxed, np.clip(multiplier, -0.9 * box, 0.9 * box), multiplier) * self.free
        below = np.where(boxed, box + multiplier, 1)
        above = np.where(boxed, box - multiplier, 1)
        return Point(
            multiplier=multiplier,
            below=below,
            above=above,
            surplus=self._weight / below,
            shortfall=self._weight / above,
            side=np.zeros(len(box)),
        )

    @property
    def _weight(self) -> np.ndarray:
        """The barrier is ``-weight * (log(below) + log(above))``."""
        return self.stage.barrier * self.stage.strength * self.box * self.size

    def _smoothed(self, multiplier: np.ndarray) -> np.ndarray:
        """``|m|``, rounded off near zero by an amount that vanishes with the barrier."""
        return np.hypot(multiplier, (10 * self.stage.barrier + 1e-30) * self.unit)

    def _kink(self, multiplier: np.ndarray) -> np.ndarray:
        """The derivative of ``margin * |m|``."""
        return self.margin * multiplier / self._smoothed(multiplier)

    def gradient(self, point: Point, totals: np.ndarray) -> np.ndarray:
        """The whole dual's: the totals, less the totals that the multipliers ask for."""
        pull = self._weight * (1 / point.above - 1 / point.below) + self.ridge / self.stage.strength * point.multiplier
        return (totals - self.value + self._kink(point.multiplier) + pull) * self.free

    def stiffness(self, point: Point) -> np.ndarray:
        """The curvature of the terms that depend on the multiplier over the strength alone."""
        return self.ridge / self.stage.strength + point.shortfall / point.above + point.surplus / point.below

    def curvature(self, point: Point) -> np.ndarray:
        """What these terms add to the diagonal of the Hessian, in primal-dual form."""
        length = self._smoothed(point.multiplier)
        return self.stiffness(point) + self.margin * (1 - point.side * point.multiplier / length) / length

    def room(self, point: Point, step: np.ndarray) -> float:
        """The longest share of a step, up to all of it, that stays well inside the boxes."""
        used = np.maximum(step / point.above, -step / point.below)[self.box > 0].max(initial=0)
        return min(1.0, _TO_THE_WALL / used) if used > 0 else 1.0

    def confined(self, point: Point, step: np.ndarray) -> np.ndarray:
        """The step, cut cell by cell to stay inside the boxes."""
        return np.where(self.box > 0, np.clip(step, -0.99 * point.below, 0.99 * point.above), step)

    def change(self, point: Point, step: np.ndarray) -> float:
        """By how much a step changes these terms of the dual."""
        old = point.multiplier
        inside = step * (self.box > 0)
        kink = self._smoothed(old + step) - self._smoothed(old)
        barrier = np.log1p(inside / point.below) + np.log1p(-inside / point.above)
        smooth = step * (self.ridge / self.stage.strength * (old + step / 2) - self.value)
        return float(np.sum(smooth + self.margin * kink - self._weight * barrier))

    def shifted(self, point: Point, step: np.ndarray) -> Point:
        """The point after a step that is not its own Newton step. The slacks stay as they are."""
        inside = step * (self.box > 0)
        return point._replace(
            multiplier=point.multiplier + step, below=point.below + inside, above=point.above - inside
        )

    def scaled(self, point: Point, factor: float) -> Point:
        """The same point of a box that has grown by a factor."""
        grown = np.where(self.box > 0, factor, 1)
        return point._replace(
            multiplier=point.multiplier * factor, below=point.below * grown, above=point.above * grown
        )

    def moved(self, point: Point, step: np.ndarray) -> Point:
        """The point after its Newton step."""
        new, weight = self.shifted(point, step), self._weight

        def slack(old: np.ndarray, distance: np.ndarray, new_distance: np.ndarray) -> np.ndarray:
            """Newton's step on ``slack * distance = weight``, kept near enough to that curve to stay positive."""
            linear = (weight - old * (new_distance - distance)) / distance
            return np.clip(linear, 0.1 * weight / new_distance, 1e3 * weight / new_distance)

        length = self._smoothed(point.multiplier)
        side = (point.multiplier + (1 - point.side * point.multiplier / length) * step) / length
        return new._replace(
            surplus=slack(point.surplus, point.below, new.below),
            shortfall=slack(point.shortfall, point.above, new.above),
            side=np.clip(side, -1, 1),
        )

    def error(self, point: Point, totals: np.ndarray, precision: float) -> float:
        """How far the optimality conditions of the real problem are from holding.

        A residual counts in square roots of its target, beyond the relative ``precision`` of the totals.
        """
        residual = (totals - self.value + self._kink(point.multiplier) + self.ridge * point.multiplier) * self.free
        error = np.maximum(np.abs(residual) - precision * self.size, 0) / np.sqrt(self.size * self.scale)
        # A total may miss its target where its multiplier has reached the end of the real box.
        distance = np.where(residual < 0, point.above, point.below) + (1 - self.stage.strength) * self.box
        distance /= np.maximum(self.unit, self.box / PRIORITY)
        error = np.where(self.box > 0, np.minimum(error, distance), error)
        smoothing = self.stage.barrier if self.margin.any() else 0
        return float(max(error.max(initial=0), smoothing))
