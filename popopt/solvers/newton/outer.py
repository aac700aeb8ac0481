"""Go from stage to stage, and move the multipliers that blocks share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.model.divergences import Divergence
from popopt.runner import Runner
from popopt.solvers.newton.inner import BlockState, Round, centre
from popopt.solvers.newton.penalty import Penalty, Point, Stage

_STEPS_A_ROUND = 30  # after so many steps of a block, the shared multipliers get a turn
_GROWTH, _DECAY = 2, 5  # at a pace of 1, a stage multiplies the strength and divides the barrier by these
_SLOWEST, _FASTEST = 0.5, 4.0
_BARRIER_WHILE_GROWING = 1e-8  # below this, the tangent no longer shows which multipliers press on their boxes
_LEAST_BARRIER = 1e-17
_PATIENCE, _NEAR_PATIENCE = 100, 10  # rounds without progress: far from the answer, and where the error would do
_ARMIJO = 1e-4  # the share of the promised gain that a step must bring
_BY_VALUE, _BY_STRENGTH, _BY_PRIORITY = range(3)  # the gradients that a block's system is solved for


History = list[tuple[int, float]]  # steps so far, and the error after them


class State(NamedTuple):
    stage: Stage
    point: Point  # of the shared cells
    blocks: list[BlockState]
    totals: np.ndarray
    settled: bool = False  # whether the shared multipliers need no further step in this stage

    @property
    def steps(self) -> int:
        return max(1, *(block.steps for block in self.blocks))


class Dual(NamedTuple):
    multiplier: np.ndarray
    tangent: np.ndarray  # how the multipliers move with the log of the weight of all misses that come first
    totals: np.ndarray
    steps: int
    converged: bool
    history: History


def _next_pace(pace: float, effort: int) -> float:
    """Take longer stages after one that needed two steps or fewer, and shorter ones after more than five."""
    if effort <= 2:
        return min(pace * 2, _FASTEST)
    if effort > 5:
        return max(pace / 2, _SLOWEST)
    return pace


def _next_stage(stage: Stage, pace: float) -> Stage:
    """Stronger losses and a lower barrier; or, once the losses are the real ones, a lower barrier alone."""
    strength, barrier = stage
    if barrier and strength == 1:
        barrier = max(barrier / _DECAY ** min(pace, 3), _LEAST_BARRIER)
    elif barrier:
        barrier = max(barrier / _DECAY**pace, min(barrier, _BARRIER_WHILE_GROWING))
    return Stage(min(1.0, strength * _GROWTH**pace), barrier)


class Accuracy(NamedTuple):
    tolerance: float  # the error to go for
    enough: float  # one that will do, if the steps stop bringing it down


def _is_stuck(history: History, enough: float) -> bool:
    errors = [error for _, error in history]
    if min(errors) <= enough and len(errors) > _NEAR_PATIENCE:
        return min(errors[-_NEAR_PATIENCE:]) > 0.5 * min(errors[:-_NEAR_PATIENCE])
    # Far from the answer, the error may rise for a long time before it falls.
    return len(errors) >= _PATIENCE and min(errors[-_PATIENCE:]) > 0.999 * max(errors[-_PATIENCE:])


class Search:
    """The problem's first ``edge`` cells are shared by blocks. Each of the others is one block's own."""

    def __init__(
        self, compiled: Compiled, divergence: Divergence, penalty: Penalty, runner: Runner, accuracy: Accuracy
    ) -> None:
        self.compiled = compiled
        self.divergence = divergence
        self.penalty = penalty
        self.runner = runner
        self.tolerance, self.enough = accuracy
        self.shared_ids = [block.cell_ids[: block.shared_cells] for block in compiled.blocks]
        self.own_ids = [block.cell_ids[block.shared_cells :] for block in compiled.blocks]
        self.edge = max(int(ids.max(initial=-1)) + 1 for ids in self.shared_ids)
        self.shared = penalty[: self.edge]
        self.whole = [penalty[block.cell_ids] for block in compiled.blocks]
        self.own = [whole[len(ids) :] for whole, ids in zip(self.whole, self.shared_ids, strict=True)]

    def run(self, start: np.ndarray, stage: Stage, most_steps: int) -> Dual | None:
        """Solve from a stage on. None if the dual is not finite at the start."""
        points = [own.at(stage).start(start[ids]) for own, ids in zip(self.own, self.own_ids, strict=True)]
        state = self._centre(stage, self.shared.at(stage).start(start[: self.edge]), points, most_steps)
        if state is None:
            return None
        state = state._replace(settled=self.edge == 0)
        steps = state.steps
        history: History = []
        best, least_error = state, np.inf
        pace = 1.0
        effort = 3  # the most steps of any round in this stage; at first, so many that the pace stays
        while True:
            error = self._error(state)
            history.append((steps, error))
            if error <= least_error or least_error > self.enough:
                best, least_error = state, error
            if error <= self.tolerance or steps >= most_steps:
                break
            if self._runs_away(self._multiplier(state)) or _is_stuck(history, self.enough):
                break
            if state.settled and all(block.centred for block in state.blocks):
                pace = _next_pace(pace, effort)
                effort = 0
                following = self._advance(state, pace, most_steps - steps)
            else:
                following = self._correct(state, most_steps - steps)
            if following is None:
                break
            state = following
            steps += state.steps
            effort = max(effort, state.steps)
        multiplier, tangent = self._multiplier(best), self._joined(*self._tangent(best, _BY_PRIORITY))
        converged = least_error <= self.enough and not self._runs_away(multiplier)
        return Dual(multiplier, tangent, best.totals, steps, converged, history)

    def _multiplier(self, state: State) -> np.ndarray:
        return self._joined(state.point.multiplier, [block.point.multiplier for block in state.blocks])

    def _error(self, state: State) -> float:
        precision = max(block.precision for block in state.blocks)
        shared = self.shared.at(state.stage).error(state.point, state.totals[: self.edge], precision)
        return max(shared, *(block.error for block in state.blocks))

    def _runs_away(self, multiplier: np.ndarray) -> bool:
        """Hard targets that conflict send their multipliers far beyond any that a soft target could explain."""
        penalty = self.penalty
        hard = penalty.free & (penalty.box == 0) & (penalty.ridge == 0) & (penalty.give == 0)
        largest_soft = (np.maximum(penalty.box, np.abs(multiplier)) / penalty.unit)[~hard].max(initial=0)
        largest_hard = (np.abs(multiplier) / penalty.unit)[hard].max(initial=0)
        return bool(largest_hard > 1e6 + 1e3 * largest_soft)

    def _is_near(self, state: State) -> bool:
        """Whether the shared multipliers are near enough to their stage's answer to need no step of their own."""
        shared = self.shared.at(state.stage)
        totals = state.totals[: self.edge]
        gradient = np.abs(shared.gradient(state.point, totals))
        return bool((gradient <= 1e-3 * np.sqrt(shared.size_at(totals) * shared.scale)).all())

    def _joined(self, shared: np.ndarray, own: list[np.ndarray]) -> np.ndarray:
        result = np.zeros(len(self.compiled.cells))
        result[: self.edge] = shared
        result[np.concatenate(self.own_ids)] = np.concatenate(own)
        return result

    def _centre(
        self,
        stage: Stage,
        point: Point,
        points: list[Point],
        most_steps: int,
        like: State | None = None,
        must_move: bool = False,
    ) -> State | None:
        """Let each block solve the stage, with the shared multipliers held. None if one starts far from ``like``."""
        tasks = []
        for index, own_point in enumerate(points):
            task = Round(
                divergence=self.divergence,
                penalty=self.whole[index].at(stage),
                point=own_point,
                shared=point.multiplier[self.shared_ids[index]],
                expected=None if like is None else like.blocks[index].totals,
                tolerance=0.0 if must_move else self.tolerance,
                most_steps=min(most_steps, _STEPS_A_ROUND),
            )
            tasks.append((task,))
        blocks = self.runner.map(centre, self.compiled.blocks, tasks, "solve")
        if any(block is None for block in blocks):
            return None
        return State(stage, point, blocks, self.compiled.gather([block.totals for block in blocks]))

    def _shared_step(self, state: State, gradient: np.ndarray, which: int) -> tuple[np.ndarray, float]:
        """The shared multipliers' Newton step, by the blocks' Schur complements, and its decrement."""
        least_curvature = 1e-16 * self.shared.size / self.shared.unit
        matrix = np.diag(self.shared.at(state.stage).curvature(state.point) + least_curvature)
        for block, ids in zip(state.blocks, self.shared_ids, strict=True):
            matrix[np.ix_(ids, ids)] += block.reduced.schur
            gradient[ids] += block.reduced.correction[:, which]
        free = self.shared.free
        step = np.zeros(self.edge)
        step[free] = -np.linalg.solve(matrix[np.ix_(free, free)], gradient[free])
        return step, float(-gradient @ step)

    def _responses(self, state: State, step: np.ndarray) -> list[np.ndarray]:
        """How each block's own multipliers follow a step of the shared ones."""
        parts = zip(state.blocks, self.shared_ids, self.own, strict=True)
        return [block.reduced.response @ step[ids] * own.free for block, ids, own in parts]

    def _tangent(self, state: State, which: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The derivative of the shared multipliers, and of each block's, by the log of the strength or the priority."""
        by_strength = -self.shared.at(state.stage).stiffness(state.point) * state.point.multiplier
        if which == _BY_PRIORITY:
            by_strength *= self.shared.comes_first
        shared, _ = self._shared_step(state, by_strength, which)
        parts = zip(state.blocks, self._responses(state, shared), self.own, strict=True)
        return shared, [block.reduced.step[:, which] * own.free + response for block, response, own in parts]

    def _advance(self, state: State, pace: float, most_steps: int) -> State | None:
        """Go on to the next stage, along the tangent of the path of solutions. Halve the pace if that is too far."""
        if state.stage.strength == 1:
            return self._correct(state._replace(stage=_next_stage(state.stage, pace)), most_steps)
        shared_tangent, own_tangents = self._tangent(state, _BY_STRENGTH)
        for _ in range(30):
            stage = _next_stage(state.stage, pace)
            factor = stage.strength / state.stage.strength
            point = _predicted(self.shared, state.point, shared_tangent, factor)
            parts = zip(self.own, state.blocks, own_tangents, strict=True)
            points = [_predicted(own, block.point, tangent, factor) for own, block, tangent in parts]
            following = self._centre(stage, point, points, most_steps, like=state)
            if following is not None:
                return following._replace(settled=self._is_near(following))
            pace /= 2
        return None

    def _correct(self, state: State, most_steps: int) -> State | None:
        """One Newton step of the shared multipliers, cut until the whole dual gains by it."""
        shared = self.shared.at(state.stage)
        step, decrement = self._shared_step(state, shared.gradient(state.point, state.totals[: self.edge]), _BY_VALUE)
        owns = [own.at(state.stage) for own in self.own]
        parts = list(zip(owns, state.blocks, self._responses(state, step), strict=True))
        length = min(shared.room(state.point, step), *(own.room(old.point, move) for own, old, move in parts))
        for _ in range(20):
            point = shared.moved(state.point, length * step)
            points = [own.shifted(old.point, length * move) for own, old, move in parts]
            # After a short step every block must move, or the box that cut it would cut the next one too.
            following = self._centre(state.stage, point, points, most_steps, must_move=length != 1)
            if following is not None:
                rise_in_blocks = sum(
                    own.change(old.point, length * move) + new.change + new.value - old.value - old.noise
                    for (own, old, move), new in zip(parts, following.blocks, strict=True)
                )
                gain = -shared.change(state.point, length * step) - rise_in_blocks
                if gain >= _ARMIJO * length * decrement:
                    return following._replace(settled=length == 1)
            length /= 4
        return None


def _predicted(penalty: Penalty, point: Point, tangent: np.ndarray, factor: float) -> Point:
    """Where the multipliers will be once the strength has grown by a factor: ``m + (factor - 1) * tangent``."""
    scaled = penalty.scaled(point, factor)
    return penalty.shifted(scaled, penalty.confined(scaled, (factor - 1) * (tangent - point.multiplier)))
