"""Newton steps in one block, with its shared multipliers held."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block
from popopt.model.divergences import Divergence
from popopt.solvers.block_dual import BlockDual, Evaluation
from popopt.solvers.newton.elimination import Reduced, eliminate, jitter
from popopt.solvers.newton.penalty import Penalty, Point

_CENTRED = 0.01  # a stage is solved well enough when no gradient exceeds this share of its target
_EPSILON = 2e-15  # the relative rounding error of a sum of weights: about ten times that of one number
_LEAST_DAMPING, _MOST_DAMPING = 1e-16, 1e-2
_ARMIJO = 1e-4  # the share of the promised gain that a step must bring
_CUT, _MOST_CUTS = 3, 60  # a step that brings less is cut by this factor, so many times


class BlockState(NamedTuple):
    """Where a block stands, and what the shared multipliers need to know of it."""

    point: Point
    value: float  # the divergence's part of the dual
    change: float  # of the losses' part, over these steps
    totals: np.ndarray
    reduced: Reduced  # for the dual's gradient, and its derivatives by the log of the strength and of the priorities
    error: float
    precision: float  # relative rounding error in the totals
    noise: float  # rounding error in the value
    steps: int
    centred: bool


class Round(NamedTuple):
    """What a block is asked to do between two moves of the shared multipliers."""

    divergence: Divergence
    penalty: Penalty  # of all its cells, at the stage to solve
    point: Point  # of its own cells
    shared: np.ndarray  # the multipliers of the others
    expected: np.ndarray | None  # totals that the start should be near to
    tolerance: float
    most_steps: int


class _Linearised(NamedTuple):
    """The Newton system at a point, solved."""

    gradient: np.ndarray
    reduced: Reduced
    error: float
    precision: float
    noise: float


class _Step(NamedTuple):
    """A step that the line search has accepted."""

    change: np.ndarray  # of the multipliers
    is_full: bool
    cuts: int
    cost: float  # the change in the losses' part of the dual
    decrement: float  # twice the gain that the quadratic model promises for the full step
    trial: Evaluation


def centre(block: Block, task: Round) -> BlockState | None:
    """Step until the stage is nearly solved. None if the totals at the start are far from those expected."""
    with np.errstate(over="ignore", invalid="ignore"):
        dual = BlockDual(block, task.divergence)
        start = dual.evaluate(np.append(task.shared, task.point.multiplier))
        if start is None or _is_far(start.totals, task):
            return None
        return _Descent(dual, task, start).run()


def _is_far(totals: np.ndarray, task: Round) -> bool:
    if task.expected is None:
        return False
    return bool((np.abs(totals - task.expected) > 2 * (task.penalty.size + np.abs(task.expected))).any())


class _Descent:
    def __init__(self, dual: BlockDual, task: Round, start: Evaluation) -> None:
        self.dual, self.task = dual, task
        self.edge = len(task.shared)  # the block's own cells are those from here on
        self.own = task.penalty[self.edge :]
        self.point = task.point
        self.now = start
        self.damping = _LEAST_DAMPING
        stage = task.penalty.stage
        self.is_last_stage = stage.strength == 1 and stage.barrier < 1e-13 and task.tolerance > 0

    def run(self) -> BlockState:
        change, steps, centred = 0.0, 0, False
        while True:
            system = self._linearise()
            centred = centred or self._is_solved(system)
            if centred or steps >= self.task.most_steps:
                break
            step = self._line_search(system)
            if step is None:
                break
            self.point = self.own.moved(self.point, step.change)
            self.damping = _next_damping(self.damping, step.cuts)
            centred = self._is_centred_after(step, system)
            self.now = self._with_hessian(step.trial, centred)
            change += step.cost
            steps += 1
        return BlockState(
            point=self.point,
            value=self.now.value,
            change=change,
            totals=self.now.totals,
            reduced=system.reduced,
            error=system.error,
            precision=system.precision,
            noise=system.noise,
            steps=steps,
            centred=centred,
        )

    def _joined(self, own: np.ndarray) -> np.ndarray:
        return np.append(self.task.shared, own)

    def _linearise(self) -> _Linearised:
        own, point, now, edge = self.own, self.point, self.now, self.edge
        penalty = self.task.penalty
        gradient = own.gradient(point, now.totals[edge:])
        # With the jitter counted as stiffness, multipliers that no weight depends on grow with the losses.
        loose = jitter(self.dual.block, now)
        floor = self.damping * own.size / own.unit
        by_strength = -(own.stiffness(point) + loose[edge:] + floor) * point.multiplier
        by_priority = -(own.stiffness(point) * own.comes_first + loose[edge:] + floor) * point.multiplier
        gradients = np.column_stack([gradient, by_strength, by_priority])
        reduced = eliminate(self.dual.block, now, gradients, own.curvature(point) + floor, penalty.free)
        reduced.correction[:, 1:] -= (loose[:edge] * self.task.shared)[:, None]

        magnitude = np.abs(self._joined(point.multiplier)) + penalty.unit
        precision = _EPSILON * (magnitude / penalty.unit).max()
        noise = _EPSILON * magnitude @ np.abs(now.totals)
        return _Linearised(gradient, reduced, own.error(point, now.totals[edge:], precision), precision, noise)

    def _is_solved(self, system: _Linearised) -> bool:
        """A step too small to matter here can still be one that the shared totals wait for."""
        penalty, tolerance = self.task.penalty, self.task.tolerance
        # The block's part of the residual that each cell may have at a tolerance of 1.
        share = np.sqrt(penalty.size * penalty.scale) * (np.abs(self.now.totals) / penalty.size + 1e-3)
        moves_shared = ~(np.abs(system.reduced.correction[:, 0]) <= 0.1 * tolerance * share[: self.edge])
        return system.error <= tolerance and not moves_shared.any()

    def _line_search(self, system: _Linearised) -> _Step | None:
        own, point = self.own, self.point
        direction = system.reduced.step[:, 0] * own.free
        decrement = -system.gradient @ direction
        length = own.room(point, direction)
        # The Hessian is most of the work. After what looks like the stage's last step, the old one will do.
        is_near = (np.abs(system.gradient) < 10 * _CENTRED * own.size_at(self.now.totals[self.edge :])).all()
        looks_last = length == 1 and is_near and not self.is_last_stage
        for cuts in range(_MOST_CUTS):
            change = length * direction
            cost = own.change(point, change)
            ceiling = self.now.value - cost - _ARMIJO * length * decrement + system.noise
            trial = self.dual.evaluate(self._joined(point.multiplier + change), ceiling, cuts > 0 or not looks_last)
            if trial is not None:
                return _Step(change, length == 1, cuts, cost, decrement, trial)
            length /= _CUT
        return None

    def _is_centred_after(self, step: _Step, before: _Linearised) -> bool:
        totals = step.trial.totals[self.edge :]
        # A quadratic gains half the decrement. Much less shows that Newton's model does not hold yet.
        gain = self.now.value - step.trial.value - step.cost
        went_as_modelled = gain > 0.3 * step.decrement or step.decrement < 10 * before.noise
        if not (step.is_full and went_as_modelled):
            return False
        # In the last stage, going on here while it helps is cheaper than another round.
        if self.is_last_stage and self.own.error(self.point, totals, before.precision) < 0.7 * before.error:
            return False
        return bool((np.abs(self.own.gradient(self.point, totals)) < _CENTRED * self.own.size_at(totals)).all())

    def _with_hessian(self, trial: Evaluation, centred: bool) -> Evaluation:
        if trial.hessian is not None:
            return trial
        if centred and np.array_equal(trial.held, self.now.held):
            return replace(self.now, value=trial.value, totals=trial.totals)
        whole = self.dual.evaluate(self._joined(self.point.multiplier))
        assert whole is not None  # its value was finite a moment ago
        return whole


def _next_damping(damping: float, cuts: int) -> float:
    """Where weights sit at their limits the dual is flat, and an undamped step has no sensible length."""
    if cuts > 2:
        return min(damping * float(_CUT) ** cuts, _MOST_DAMPING)
    return max(damping / 10, _LEAST_DAMPING)
