"""The losses as the dual sees them.

A cell with value b and multiplier m adds ``-b m`` to the dual. A squared loss adds a ridge, an interval of
half-width h adds ``h |m|``, and an absolute loss of weight B confines m to the box ``[-B, B]``. Huber's loss has both
the ridge and the box. A target with one side confines m to one side of zero. These walls are kept by a primal-dual log
barrier, and ``|m|`` is smoothed. A relative loss of weight w adds ``w b (exp(-m / w) - 1)`` in place of ``-b m``,
which is smooth and needs no wall.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.compile.constants import part_of, shrunk
from popopt.solvers.priorities import narrowed, steepest_priced_loss

# A miss that comes before the divergence is given this many times the divergence's own scale as its weight.
PRIORITY = 1e4
# The largest box over the least: the totals keep about 16 digits less those of the largest multiplier.
WINDOW = 1e4
EPSILON = 2e-15  # the relative rounding error of a sum of weights: about ten times that of one number
_FIRST_REACH = 50.0  # the largest multiplier of the first stage, in units: far beyond it, Newton steps are short
_FIRST_BARRIER = 0.01  # lets each total of the first stage be off by about this share
_TO_THE_WALL = 0.9995  # the share of the way to a wall that one step may go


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
    # The distances to the walls are kept apart, as they can be far below a multiplier's precision. 1 for no wall.
    below: np.ndarray
    above: np.ndarray
    surplus: np.ndarray  # the slack of the lower wall: by how much a total lies above its target
    shortfall: np.ndarray  # that of the upper wall
    side: np.ndarray  # where in its interval a total lies, from 1 (low end) to -1


def ranks_of(compiled: Compiled) -> np.ndarray:
    """Each cell's priority by the record, over the least. 0 where its miss does not come first."""
    return narrowed(compiled.cells.priority * compiled.cell_scales)


@dataclass(frozen=True)
class Penalty:
    value: np.ndarray  # 0 under a relative loss
    margin: np.ndarray
    ridge: np.ndarray  # a squared loss of weight q adds ridge * m**2 / 2, with ridge = 1 / (2 q)
    aim: np.ndarray  # the b of a relative loss, and else 0
    give: np.ndarray  # its 1 / w
    head_start: np.ndarray  # how many times the stage's strength a relative loss has, up to its full weight
    box: np.ndarray  # 0 where there is none
    one_side: np.ndarray  # 1 where m >= 0, -1 where m <= 0, and else 0
    barrier_scale: np.ndarray  # the box; or with one side and no box, what the multiplier grows like
    is_limit: np.ndarray  # whether its one side is the user's: see `_wall_weight`
    comes_first: np.ndarray  # whether the weight of the loss stands for one that comes first
    free: np.ndarray  # whether the multiplier is a variable
    unit: np.ndarray  # a multiplier of this size changes weights by about their own size
    scale: np.ndarray  # the size of a typical entry of the control
    size: np.ndarray  # what the cell's residual is relative to
    stage: Stage = _REAL

    @classmethod
    def of(cls, compiled: Compiled, unit: float) -> Penalty:
        """``unit`` is the multiplier of a count that about doubles the weights."""
        cells, scale = compiled.cells, compiled.cell_scales
        # Nothing that the weights do changes the total of a cell that no record adds to.
        free = compiled.supported & (cells.hard | (cells.priority > 0) | cells.is_priced)
        # A miss that comes first must also outweigh the losses that have a weight.
        first = max(PRIORITY * unit, 100 * steepest_priced_loss(compiled))
        box = (first * np.minimum(ranks_of(compiled), WINDOW) / scale + cells.linear) * free
        relative, squared = free & (cells.relative > 0), free & (cells.quadratic > 0)
        penalty = cls(
            value=np.where(free & ~relative, cells.value, 0),
            margin=cells.margin * free,
            ridge=np.divide(0.5, cells.quadratic, out=np.zeros(len(cells)), where=squared),
            aim=cells.aim * relative,
            give=np.divide(1, cells.relative, out=np.zeros(len(cells)), where=relative),
            head_start=np.ones(len(cells)),
            box=box,
            one_side=cells.side * free,
            barrier_scale=box,
            is_limit=free & (cells.side != 0) & ~compiled.is_total[cells.control],
            comes_first=free & (cells.priority + cells.relative_priority > 0),
            free=free,
            unit=unit / scale,
            scale=scale,
            size=np.where(free, compiled.cell_sizes, scale),
        )
        one_unit_at_first = penalty.unit / penalty.first_stage().strength
        penalty = replace(penalty, barrier_scale=np.where((penalty.one_side != 0) & (box == 0), one_unit_at_first, box))
        # Beside losses that come first, those with a weight would begin as nothing, and take many stages to matter.
        is_light = relative & ~penalty.comes_first
        if is_light.any():
            ahead = penalty[is_light].first_stage().strength / penalty.first_stage().strength
            penalty = replace(penalty, head_start=np.where(is_light, ahead, 1))
        return penalty._each(shrunk)

    def __getitem__(self, index: Any) -> Penalty:
        return self._each(lambda values: part_of(values, index))

    def _each(self, change: Callable[[np.ndarray], Any]) -> Penalty:
        by_cell = [field.name for field in fields(self) if field.name != "stage"]
        return replace(self, **{name: change(getattr(self, name)) for name in by_cell})

    def at(self, stage: Stage) -> Penalty:
        return replace(self, stage=stage)

    def first_stage(self) -> Stage:
        """Losses so light that no multiplier can grow beyond `_FIRST_REACH`."""
        # A squared loss has no box: take its multiplier at a miss of a tenth. A relative one grows only like a log.
        reach = np.divide(0.1 * self.size, self.ridge, out=self.box.copy(), where=self.ridge > 0)
        np.minimum(reach, self.box, out=reach, where=self.box > 0)
        np.divide(1, self.give, out=reach, where=self.give > 0)
        strength = min(1, _FIRST_REACH / max((reach / self.unit).max(initial=0), 1e-9))
        return Stage(strength, _FIRST_BARRIER if self.has_kinks else 0.0)

    @cached_property
    def has_kinks(self) -> bool:
        return self._has_walls or self._has_margins

    @cached_property
    def _has_walls(self) -> bool:
        return bool(self.box.any() or self.one_side.any())

    @cached_property
    def _has_margins(self) -> bool:
        return bool(self.margin.any())

    def start(self, multiplier: np.ndarray) -> Point:
        """The point of these multipliers, moved well inside their walls. Those that are not free stay as they are."""
        box = self.stage.strength * self.box
        multiplier = np.where(self.box > 0, np.clip(multiplier, -0.9 * box, 0.9 * box), multiplier)
        inside = np.maximum(
            self.one_side * multiplier, 0.1 * np.where(self.box > 0, np.minimum(self.unit, box), self.unit)
        )
        multiplier = np.where(self.one_side != 0, self.one_side * inside, multiplier)
        if not self.has_kinks:
            one, zero = np.broadcast_to(1.0, len(box)), np.broadcast_to(0.0, len(box))  # these take no memory
            return Point(multiplier, below=one, above=one, surplus=zero, shortfall=zero, side=zero)
        below = np.where(self._has_lower_wall, box * (self.one_side <= 0) + multiplier, 1)
        above = np.where(self._has_upper_wall, box * (self.one_side >= 0) - multiplier, 1)
        return Point(
            multiplier=multiplier,
            below=below,
            above=above,
            surplus=self._lower_weight / below,
            shortfall=self._upper_weight / above,
            side=np.zeros(len(box)),
        )

    @cached_property
    def _has_lower_wall(self) -> np.ndarray:
        return (self.box > 0) | (self.one_side > 0)

    @cached_property
    def _has_upper_wall(self) -> np.ndarray:
        return (self.box > 0) | (self.one_side < 0)

    @cached_property
    def _lower_weight(self) -> np.ndarray:
        """The barrier is ``-lower_weight * log(below) - upper_weight * log(above)``."""
        return self._wall_weight(self.one_side > 0) * self._has_lower_wall

    @cached_property
    def _upper_weight(self) -> np.ndarray:
        return self._wall_weight(self.one_side < 0) * self._has_upper_wall

    def _wall_weight(self, is_at_zero: np.ndarray) -> np.ndarray:
        """It grows with the losses, but for a limit's wall at zero.

        The two ends of a range have little room between them, and their multipliers would grow huge and cancel.
        """
        scale = self.stage.strength * self.barrier_scale
        scale = np.where(self.is_limit & is_at_zero, np.minimum(self.unit, scale), scale)
        return self.stage.barrier * scale * self.size

    @cached_property
    def _leeway(self) -> np.ndarray:
        """Holds a multiplier that its one wall would push away for ever, where the total cannot leave its target."""
        return self.stage.barrier * self.size * self.one_side * (self.box == 0)

    def _smoothed(self, multiplier: np.ndarray) -> np.ndarray:
        """``|m|``, rounded off near zero by an amount that vanishes with the barrier."""
        return np.hypot(multiplier, (10 * self.stage.barrier + 1e-30) * self.unit)

    def _give_at(self, strength: float) -> np.ndarray:
        return self.give / np.minimum(strength * self.head_start, 1)

    @cached_property
    def give_now(self) -> np.ndarray:
        return self._give_at(self.stage.strength)

    def _asked(self, multiplier: np.ndarray, strength: float) -> np.ndarray:
        """The totals at which the losses have these slopes, walls aside: less the derivative of these terms."""
        give = self.give_now if strength == self.stage.strength else self._give_at(strength)
        asked = self.value - self.ridge / strength * multiplier + self.aim * np.exp(-multiplier * give)
        if self._has_margins:
            asked -= self.margin * multiplier / self._smoothed(multiplier)
        return asked

    def gradient(self, point: Point, totals: np.ndarray) -> np.ndarray:
        """The whole dual's: the totals, less the totals that the multipliers ask for."""
        gradient = totals - self._asked(point.multiplier, self.stage.strength)
        if self._has_walls:
            gradient += self._upper_weight / point.above - self._lower_weight / point.below + self._leeway
        return gradient * self.free

    def stiffness(self, point: Point, growth: float = 1.0) -> np.ndarray:
        """The curvature of the terms that depend on the multiplier over the strength alone.

        With a growth of the strength, it is that at the same totals, and so at multipliers that have grown as much.
        """
        give = self.give_now if growth == 1 else self._give_at(self.stage.strength * growth)
        others = self.ridge / self.stage.strength
        if self._has_walls:
            upper, lower = point.shortfall / point.above, point.surplus / point.below
            others += upper + lower
            if growth != 1:
                others += (growth - 1) * self.is_limit * np.where(self.one_side > 0, lower, upper)  # this one stays
        return give * self.aim * np.exp(-point.multiplier * self.give_now) + others / growth

    def drift(self, point: Point, growth: float) -> np.ndarray:
        """A step in which the strength grows has ``(1 - growth) * drift * multiplier`` added to its gradient.

        That is Newton's step for the multipliers and the asked totals together. A multiplier that no weight depends on
        then grows as the strength does, and one that is a price nears its limit as ``1 / strength`` nears zero.
        """
        if growth == 1:
            return self.stiffness(point)
        return (self.stiffness(point) - self.stiffness(point, growth)) / (growth - 1)

    def curvature(self, point: Point, growth: float = 1.0) -> np.ndarray:
        """What these terms add to the diagonal of the Hessian, in primal-dual form."""
        if not self._has_margins:
            return self.stiffness(point, growth)
        length = self._smoothed(point.multiplier)
        return self.stiffness(point, growth) + self.margin * (1 - point.side * point.multiplier / length) / length

    def nearing(self, point: Point, step: np.ndarray) -> np.ndarray:
        """The share of the way to a wall that a step takes each multiplier."""
        if not self._has_walls:
            return np.zeros(len(step))
        return np.maximum(step * self._has_upper_wall / point.above, -step * self._has_lower_wall / point.below)

    def confined(self, point: Point, step: np.ndarray) -> np.ndarray:
        """The step, cut cell by cell to stay inside the walls."""
        lowest = np.where(self._has_lower_wall, -0.99 * point.below, -np.inf)
        return np.clip(step, lowest, np.where(self._has_upper_wall, 0.99 * point.above, np.inf))

    def change(self, point: Point, step: np.ndarray) -> float:
        """By how much a step changes these terms of the dual."""
        old, give = point.multiplier, self.give_now
        change = step * (self.ridge / self.stage.strength * (old + step / 2) - self.value)
        with np.errstate(over="ignore", invalid="ignore"):  # a step that overflows is cut
            change += self.aim * np.exp(-old * give) * np.expm1(-step * give) / np.where(give > 0, give, 1)
        if self._has_margins:
            change += self.margin * (self._smoothed(old + step) - self._smoothed(old))
        if self._has_walls:
            change -= self._lower_weight * np.log1p(step * self._has_lower_wall / point.below)
            change -= self._upper_weight * np.log1p(-step * self._has_upper_wall / point.above)
            change += self._leeway * step
        return float(change.sum())

    def shifted(self, point: Point, step: np.ndarray) -> Point:
        """The point after a step that is not its own Newton step. The slacks stay as they are."""
        if not self._has_walls:
            return point._replace(multiplier=point.multiplier + step)
        return point._replace(
            multiplier=point.multiplier + step,
            below=point.below + step * self._has_lower_wall,
            above=point.above - step * self._has_upper_wall,
        )

    def scaled(self, point: Point, factor: float) -> Point:
        """The same point of a box that has grown by a factor."""
        return point._replace(
            multiplier=point.multiplier * factor,
            below=point.below * np.where(self._has_lower_wall, factor, 1),
            above=point.above * np.where(self._has_upper_wall, factor, 1),
        )

    def moved(self, point: Point, step: np.ndarray) -> Point:
        """The point after its Newton step."""
        new = self.shifted(point, step)
        if not self.has_kinks:
            return new
        length = self._smoothed(point.multiplier)
        side = (point.multiplier + (1 - point.side * point.multiplier / length) * step) / length
        return new._replace(
            surplus=_slack(self._lower_weight, point.surplus, point.below, new.below),
            shortfall=_slack(self._upper_weight, point.shortfall, point.above, new.above),
            side=np.clip(side, -1, 1),
        )

    def size_at(self, totals: np.ndarray) -> np.ndarray:
        """What a residual is relative to. A total far above its target has rounding errors of its own size."""
        return np.maximum(self.size, np.abs(totals))

    def error(self, point: Point, totals: np.ndarray, precision: float) -> float:
        """How far the optimality conditions of the real problem are from holding.

        A residual counts in square roots of its target or total, beyond the relative ``precision`` of the totals.
        """
        residual = (totals - self._asked(point.multiplier, 1.0)) * self.free
        size = self.size_at(totals)
        error = np.maximum(np.abs(residual) - precision * size, 0) / np.sqrt(size * self.scale)
        if self._has_walls:
            # A total may miss its target where its multiplier has reached the real wall on that side.
            is_walled = np.where(residual < 0, self._has_upper_wall, self._has_lower_wall)
            box = self.box * (self.one_side * residual <= 0)  # a wall at zero does not move with the strength
            distance = np.where(residual < 0, point.above, point.below) + (1 - self.stage.strength) * box
            distance /= np.maximum(self.unit, box / PRIORITY)
            error = np.where(is_walled, np.minimum(error, distance), error)
        smoothing = self.stage.barrier if self._has_margins else 0
        return float(max(error.max(initial=0), smoothing))


def room_for(nearing: np.ndarray) -> np.ndarray:
    """The longest share of a step, up to all of it, that stays well inside the walls."""
    return _TO_THE_WALL / np.maximum(nearing, _TO_THE_WALL)


def _slack(weight: np.ndarray, old: np.ndarray, distance: np.ndarray, new_distance: np.ndarray) -> np.ndarray:
    """Newton's step on ``slack * distance = weight``, kept near enough to that curve to stay positive."""
    linear = (weight - old * (new_distance - distance)) / distance
    return np.clip(linear, 0.1 * weight / new_distance, 1e3 * weight / new_distance)
