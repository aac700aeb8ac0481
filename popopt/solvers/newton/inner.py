"""Newton steps in one block, with its shared multipliers held."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popopt.solvers.dual import dual_of
from popopt.solvers.dual.evaluation import Evaluation
from popopt.solvers.newton.elimination import Reduced, eliminate, jitter
from popopt.solvers.newton.penalty import EPSILON, Point, room_for
from popopt.solvers.newton.subtrees import subtrees_of
from popopt.solvers.newton.tasks import BY_VALUE, BlockState, Piece, Position, Round
from popopt.solvers.newton.zones import zones_of

# A stage is solved well enough when no gradient exceeds this share of its target: with walls, and without.
_CENTRED, _SMOOTHLY_CENTRED = 0.01, 0.05
_LEAST_DAMPING, _MOST_DAMPING = 1e-16, 1e-2
_ARMIJO = 1e-4  # the share of the promised gain that a step must bring
_CUT, _MOST_CUTS = 3, 60  # a step that brings less is cut by this factor, so many times
_OWN_CUTS = 12  # the first so many cuts are only of the subtrees that overshoot
_LEADS = 1.0, 0.3, 0.1, 0.0  # the shares of its lead that a subtree tries
_STRUGGLE = 16  # steps in one round, after which even a small block lets its zones catch up
_WELL_SOLVED = 0.5  # a block whose error is this share of the tolerance needs no new Hessian
_ROUGHLY = 0.01  # the error to which zones are solved while the other levels are still far from their answers
_AT_FIRST = 1.0  # and before those have moved at all


class _Trial(NamedTuple):
    """A step from the present point."""

    change: np.ndarray  # of the block's own multipliers
    cost: float  # the change in the losses' part of the dual
    evaluation: Evaluation | None  # None where the dual is not finite


class _Standing(NamedTuple):
    """How near a point is to the answer."""

    gradient: np.ndarray
    error: float
    precision: float
    noise: float


class _Step(NamedTuple):
    """A step that the line search has accepted."""

    change: np.ndarray
    cost: float
    evaluation: Evaluation
    is_full: bool
    cuts: int
    decrement: float  # twice the gain that the quadratic model promises for the full step


def centre(piece: Piece, task: Round) -> BlockState | None:
    """Step until the stage is nearly solved. None if there is no sound start."""
    with np.errstate(over="ignore", invalid="ignore"):
        descent = _Descent(piece, task)
        return descent.run() if descent.arrive() else None


class _Descent:
    now: Evaluation

    def __init__(self, piece: Piece, task: Round) -> None:
        self.block, self.task = piece.block, task
        self.dual = dual_of(piece.block, piece.divergence)
        self.penalty = piece.penalty.at(task.stage)
        self.edge = len(task.shared)  # the block's own cells are those from here on
        self.own = self.penalty[self.edge :]
        self.zones = zones_of(self.dual, self.penalty, task.has_struggled)
        self.subtrees = subtrees_of(piece.block)
        self.point = task.point
        self.change = 0.0
        self.damping = _LEAST_DAMPING
        stage = task.stage
        self.is_smooth = not stage.barrier
        self.centred_within = _SMOOTHLY_CENTRED if self.is_smooth else _CENTRED
        self.is_last_stage = stage.strength == 1 and stage.barrier < 1e-13 and task.tolerance > 0

    def arrive(self) -> bool:
        """Go to where the round starts, following the lead in each subtree as far as that is sound."""
        task = self.task
        lead = np.zeros(len(self.point.multiplier)) if task.lead is None else task.lead
        tries = np.zeros(self.subtrees.number, int)
        while True:
            trial = self._try(np.take(_LEADS, tries)[self.subtrees.of_cell] * lead, task.before, self._first_accuracy())
            is_far = self._is_far(trial)
            goes_back = self.subtrees.summed(is_far[self.edge :]) > 0
            goes_back &= tries < len(_LEADS) - 1
            if task.lead is None or not goes_back.any():
                break
            tries += goes_back
        if trial.evaluation is None or not np.isfinite(trial.cost) or (task.is_new_stage and is_far.any()):
            return False
        self.point, self.now, self.change = self.own.shifted(self.point, trial.change), trial.evaluation, trial.cost
        return True

    def run(self) -> BlockState:
        task, steps = self.task, 0
        standing, reduced = self._standing(), None
        is_correction = task.lead is not None and task.growth == 1 and not task.is_new_stage
        if is_correction and standing.error < _WELL_SOLVED * task.tolerance:
            return self._state(standing, None, steps, centred=True)
        centred = task.may_rest and self._is_near(self.point, self.now, self.centred_within)
        while not centred and steps < task.most_steps and time.time() < task.deadline:
            reduced = self._linearise(standing, 1.0)
            centred = self._is_solved(standing, reduced)
            step = None if centred else self._line_search(standing, reduced)
            if step is None:
                break
            self.point = self.own.moved(self.point, step.change)
            self.damping = _next_damping(self.damping, step.cuts)
            centred = self._is_centred_after(step, standing)
            self.now = self._reusing_hessian(step.evaluation) if centred else step.evaluation
            self.change += step.cost
            steps += 1
            if steps == _STRUGGLE:
                self.zones = zones_of(self.dual, self.penalty, has_struggled=True)
            standing, reduced = self._standing(), None
        if reduced is None or task.growth != 1:
            reduced = self._linearise(standing, task.growth)
        return self._state(standing, reduced, steps, centred or self._is_solved(standing, reduced))

    def _state(self, standing: _Standing, reduced: Reduced | None, steps: int, centred: bool) -> BlockState:
        return BlockState(
            point=self.point,
            position=self._position(),
            change=self.change,
            reduced=reduced,
            error=standing.error,
            precision=standing.precision,
            noise=standing.noise,
            steps=steps,
            centred=centred,
            has_struggled=self.task.has_struggled or steps >= _STRUGGLE,
        )

    def _position(self) -> Position:
        return Position(self._joined(self.point.multiplier), self.now.value, self.now.totals, self.now.held)

    def _joined(self, own: np.ndarray) -> np.ndarray:
        return np.append(self.task.shared, own)

    def _first_accuracy(self) -> float | None:
        if self.task.before is None:
            is_warm = self.point.multiplier.any()
            return None if is_warm else _AT_FIRST
        return _WELL_SOLVED * self.task.tolerance if self.is_last_stage else _ROUGHLY

    def _try(
        self, change: np.ndarray, anchor: Position | None, accuracy: float | None, needs_hessian: bool = True
    ) -> _Trial:
        """With an accuracy, the zones then catch up to it. ``anchor`` shows which bounds are active."""
        multiplier = self._joined(self.point.multiplier + change)
        if self.zones is not None and accuracy is not None:
            shift = np.zeros(self.block.shape[0])
            if anchor is not None:
                shift = anchor.held.shift_after(self.block, multiplier - anchor.multiplier)
            change = change + self.zones.catch_up(multiplier, shift, accuracy)[self.edge :]
            multiplier = self._joined(self.point.multiplier + change)
        return _Trial(change, self.own.change(self.point, change), self.dual.evaluate(multiplier, needs_hessian))

    def _is_far(self, trial: _Trial) -> np.ndarray:
        """The cells whose total, or what their loss asks for, is nothing like the total of the last round."""
        if self.task.before is None or trial.evaluation is None:
            return np.full(len(self.block.cells), trial.evaluation is None)
        totals, expected = trial.evaluation.totals, self.task.before.totals
        off = np.abs(totals - expected)
        if self.is_smooth:
            gradient = self.own.gradient(self.own.shifted(self.point, trial.change), totals[self.edge :])
            off[self.edge :] = np.maximum(off[self.edge :], np.abs(gradient) / 10)
        return ~(off <= 2 * (self.penalty.size + np.abs(expected)))

    def _is_near(self, point: Point, evaluation: Evaluation, share: float) -> bool:
        totals = evaluation.totals[self.edge :]
        return bool((np.abs(self.own.gradient(point, totals)) < share * self.own.size_at(totals)).all())

    def _standing(self) -> _Standing:
        unit, totals = self.penalty.unit, self.now.totals
        magnitude = np.abs(self._joined(self.point.multiplier)) + unit
        precision = EPSILON * (magnitude / unit).max()
        return _Standing(
            gradient=self.own.gradient(self.point, totals[self.edge :]),
            error=self.own.error(self.point, totals[self.edge :], precision),
            precision=precision,
            noise=EPSILON * magnitude @ (np.abs(totals) + self.block.cells.extent),
        )

    def _linearise(self, standing: _Standing, growth: float) -> Reduced:
        """Solve the Newton system of a step in which the strength grows by a factor."""
        own, point, edge = self.own, self.point, self.edge
        # With the jitter counted as stiffness, multipliers that no weight depends on grow with the losses.
        loose = jitter(self.block, self.now)
        floor = self.damping * own.size / own.unit
        by_strength = -(own.drift(point, growth) + loose[edge:] + floor) * point.multiplier
        by_priority = -(own.stiffness(point) * own.comes_first + loose[edge:] + floor) * point.multiplier
        gradients = np.column_stack([standing.gradient, by_strength, by_priority])
        curvature = loose + np.append(np.zeros(edge), own.curvature(point, growth) + floor)
        reduced = eliminate(self.block, self.now, gradients, curvature, self.penalty.free)
        reduced.correction[:, 1:] -= (loose[:edge] * self.task.shared)[:, None]
        return reduced

    def _is_solved(self, standing: _Standing, reduced: Reduced) -> bool:
        """A step too small to matter here can still be one that the shared totals wait for."""
        penalty, tolerance = self.penalty, self.task.tolerance
        if not standing.error <= tolerance:
            return False
        # The block's part of the residual that each cell may have at a tolerance of 1.
        share = np.sqrt(penalty.size * penalty.scale) * (np.abs(self.now.totals) / penalty.size + 1e-3)
        return bool((np.abs(reduced.correction[:, BY_VALUE]) <= 0.1 * tolerance * share[: self.edge]).all())

    def _line_search(self, standing: _Standing, reduced: Reduced) -> _Step | None:
        own, point, subtrees = self.own, self.point, self.subtrees
        direction = reduced.step[:, BY_VALUE] * own.free
        decrements = -subtrees.summed(standing.gradient * direction)
        lengths = room_for(subtrees.largest(own.nearing(point, direction)))
        # After what looks like the stage's last step, the old Hessian will do.
        looks_last = not self.is_last_stage and lengths.min() == 1
        looks_last = looks_last and self._is_near(point, self.now, 10 * self.centred_within)
        accuracy = _ROUGHLY
        if self.is_last_stage:
            accuracy = max(min(standing.error**2, _ROUGHLY), self.task.tolerance)
        for cuts in range(_MOST_CUTS):
            if cuts == _OWN_CUTS or not lengths @ decrements > 0:
                lengths[:] = lengths.min()
            change = lengths[subtrees.of_cell] * direction
            trial = self._try(change, self._position(), accuracy if cuts < 3 else None, cuts > 0 or not looks_last)
            ceiling = self.now.value - trial.cost - _ARMIJO * (lengths @ decrements) + standing.noise
            if trial.evaluation is not None and trial.evaluation.value <= ceiling:
                return _Step(trial.change, trial.cost, trial.evaluation, lengths.min() == 1, cuts, decrements.sum())
            lengths[self._overshot(trial, direction, decrements) if cuts < _OWN_CUTS else ...] /= _CUT
        return None

    def _overshot(self, trial: _Trial, direction: np.ndarray, decrements: np.ndarray) -> np.ndarray:
        """The subtrees in which the dual now rises more steeply than it fell at first; or all, if that is none."""
        every = np.ones(self.subtrees.number, bool)
        if trial.evaluation is None:
            return every
        point = self.own.shifted(self.point, trial.change)
        slopes = self.subtrees.summed(self.own.gradient(point, trial.evaluation.totals[self.edge :]) * direction)
        overshot = ~(slopes <= np.abs(decrements))
        return overshot if overshot.any() else every

    def _is_centred_after(self, step: _Step, before: _Standing) -> bool:
        # A quadratic gains half the decrement. Much less shows that Newton's model does not hold yet.
        gain = self.now.value - step.evaluation.value - step.cost
        went_as_modelled = gain > 0.3 * step.decrement or step.decrement < 10 * before.noise
        if not (step.is_full and went_as_modelled):
            return False
        # In the last stage, going on here while it helps is cheaper than another round.
        totals = step.evaluation.totals[self.edge :]
        if self.is_last_stage and self.own.error(self.point, totals, before.precision) < 0.7 * before.error:
            return False
        return self._is_near(self.point, step.evaluation, self.centred_within)

    def _reusing_hessian(self, evaluation: Evaluation) -> Evaluation:
        if self.is_last_stage or not np.array_equal(evaluation.held.types, self.now.held.types):
            return evaluation
        hessian = self.now.hessian
        return replace(
            evaluation, held=evaluation.held._replace(slope=self.now.held.slope), find_hessian=lambda: hessian
        )


def _next_damping(damping: float, cuts: int) -> float:
    """Where weights sit at their limits the dual is flat, and an undamped step has no sensible length."""
    if cuts > 2:
        return min(damping * float(_CUT) ** cuts, _MOST_DAMPING)
    return max(damping / 10, _LEAST_DAMPING)
