"""Go from stage to stage, and move the multipliers that blocks share."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.model.divergences import Divergence
from popopt.runner import Runner, is_popopts_own
from popopt.solvers.newton.elimination import Reduced
from popopt.solvers.newton.inner import centre
from popopt.solvers.newton.penalty import Penalty, Point, Stage, room_for
from popopt.solvers.newton.stages import (
    USUAL_EFFORT,
    History,
    first_pace,
    growth,
    is_stuck,
    next_pace,
    next_stage,
    passes_left,
)
from popopt.solvers.newton.tasks import BY_PRIORITY, BY_STRENGTH, BY_VALUE, BlockState, Piece, Round

_STEPS_A_ROUND = 30  # after so many steps of a block, the shared multipliers get a turn
_ARMIJO = 1e-4  # the share of the promised gain that a step must bring
_NEAR = 0.3  # with no walls, a shared gradient up to this share of its target is mended on the way to the next stage


class State(NamedTuple):
    stage: Stage
    point: Point  # of the shared cells
    blocks: Sequence[BlockState]
    systems: Sequence[Reduced]
    totals: np.ndarray
    pace: float  # of the step that the systems were solved for: 0 for one within the stage
    settled: bool = False  # whether the shared multipliers need no further step in this stage

    @property
    def steps(self) -> int:
        return max(1, *(block.steps for block in self.blocks))


class _Move(NamedTuple):
    """Where a round starts."""

    stage: Stage
    point: Point  # of the shared cells
    points: list[Point]  # of each block's own
    pace: float  # of the step that is to follow
    leads: list[np.ndarray] | None = None
    may_rest: bool = False
    must_move: bool = False


class Dual(NamedTuple):
    multiplier: np.ndarray
    tangent: np.ndarray  # how the multipliers move with the log of the weight of all misses that come first
    totals: np.ndarray
    steps: int = 0
    converged: bool = False
    history: History = ()


class Course(NamedTuple):
    """All that a search needs to go on."""

    state: State
    history: History
    pace: float
    effort: int  # the most steps of any round in this stage
    best: Dual | None  # of the states whose error would do
    least_error: float

    @property
    def steps(self) -> int:
        return self.history[-1][0] if self.history else 0


class Accuracy(NamedTuple):
    tolerance: float  # the error to go for
    enough: float  # one that will do, if the steps stop bringing it down


class Search:
    """The problem's first ``edge`` cells are shared by blocks. Each of the others is one block's own."""

    def __init__(
        self,
        compiled: Compiled,
        divergence: Divergence,
        penalty: Penalty,
        runner: Runner,
        accuracy: Accuracy,
        deadline: float = np.inf,
    ) -> None:
        self.compiled = compiled
        self.penalty = penalty
        self.runner = runner
        self.deadline = deadline
        self.tolerance, self.enough = accuracy
        self.shared_ids = [block.cell_ids[: block.shared_cells] for block in compiled.blocks]
        self.own_ids = [block.cell_ids[block.shared_cells :] for block in compiled.blocks]
        self.edge = max(int(ids.max(initial=-1)) + 1 for ids in self.shared_ids)
        self.shared = penalty[: self.edge]
        self.pieces = [Piece(block, divergence, penalty[block.cell_ids]) for block in compiled.blocks]
        self.own = [piece.penalty[piece.block.shared_cells :] for piece in self.pieces]
        self.may_travel = compiled.is_large and is_popopts_own(divergence)

    def run(self, start: np.ndarray, stage: Stage, most_steps: int) -> Dual | None:
        """Solve from a stage on. None if the dual is not finite at the start."""
        checkpoint = self.runner.checkpoint()
        course = checkpoint.recall() or self._set_out(start, stage, most_steps)
        if not isinstance(course, Course):
            return course
        while not self._is_over(course, most_steps):
            checkpoint.offer(course)
            self.runner.expect(passes_left(course.state.stage, course.history[-1][1] / self.tolerance))
            following = self._go_on(course, most_steps)
            if following is None:
                break
            course = following
        dual = course.best or self._dual(course.state)
        converged = course.best is not None and not self._runs_away(dual.multiplier)
        dual = dual._replace(steps=course.steps, converged=converged, history=course.history)
        checkpoint.keep(dual)
        return dual

    def _set_out(self, start: np.ndarray, stage: Stage, most_steps: int) -> Course | None:
        first = _Move(
            stage=stage,
            point=self.shared.at(stage).start(start[: self.edge]),
            points=[own.at(stage).start(start[ids]) for own, ids in zip(self.own, self.own_ids, strict=True)],
            pace=0.0 if self.edge else 1.0,
            may_rest=self.edge > 0,
        )
        state = self._centre(first, None, most_steps)
        if state is None:
            return None
        state = state._replace(settled=self.edge == 0)
        return self._after(Course(state, (), first_pace(stage, state.steps), USUAL_EFFORT, None, np.inf), state)

    def _is_over(self, course: Course, most_steps: int) -> bool:
        if course.history[-1][1] <= self.tolerance or course.steps >= most_steps or time.time() >= self.deadline:
            return True
        return self._runs_away(self._multiplier(course.state)) or is_stuck(course.history, self.enough)

    def _go_on(self, course: Course, most_steps: int) -> Course | None:
        """One more round, or None if none can be made."""
        state, steps_left = course.state, most_steps - course.steps
        is_centred = state.settled and all(block.centred for block in state.blocks)
        if is_centred and (state.pace or state.stage.strength == 1):
            course = course._replace(pace=next_pace(course.pace, course.effort), effort=0)
            following = self._advance(state, course.pace, steps_left)
        else:
            following = self._stay(state, course.pace, steps_left)
        if following is None:
            return None
        return self._after(course._replace(effort=max(course.effort, following.steps)), following)

    def _after(self, course: Course, state: State) -> Course:
        error = float(self._error(state))
        course = course._replace(state=state, history=(*course.history, (course.steps + state.steps, error)))
        if error <= min(course.least_error, self.enough):
            return course._replace(best=self._dual(state), least_error=error)
        return course

    def _dual(self, state: State) -> Dual:
        return Dual(self._multiplier(state), self._joined(*self._step(state, BY_PRIORITY)), state.totals)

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
        gradient, size = np.abs(shared.gradient(state.point, totals)), shared.size_at(totals)
        near = 1e-3 * np.sqrt(size * shared.scale) if state.stage.barrier else _NEAR * size
        return bool((gradient <= near).all())

    def _joined(self, shared: np.ndarray, own: list[np.ndarray]) -> np.ndarray:
        result = np.zeros(len(self.compiled.cells))
        result[: self.edge] = shared
        result[np.concatenate(self.own_ids)] = np.concatenate(own)
        return result

    def _centre(self, move: _Move, before: State | None, most_steps: int) -> State | None:
        """Let each block solve the stage, with the shared multipliers held. None if one has no sound start."""
        tasks = [(self._task(index, move, before, most_steps),) for index in range(len(self.pieces))]
        blocks = self.runner.map(centre, self.pieces, tasks, "solve", keep=False, may_travel=self.may_travel)
        if any(block is None for block in blocks):
            return None
        systems = []
        for index, block in enumerate(blocks):
            if block.reduced is not None:
                systems.append(block.reduced)
            elif before is not None:
                systems.append(before.systems[index].at_rest())
        totals = self.compiled.gather([block.position.totals for block in blocks])
        return State(move.stage, move.point, blocks, systems, totals, move.pace)

    def _task(self, index: int, move: _Move, before: State | None, most_steps: int) -> Round:
        next_growth = growth(move.stage, move.pace)
        return Round(
            stage=move.stage,
            shared=move.point.multiplier[self.shared_ids[index]],
            point=move.points[index],
            lead=None if move.leads is None else move.leads[index],
            before=None if before is None else before.blocks[index].position,
            is_new_stage=before is not None and before.stage.strength != move.stage.strength,
            may_rest=(move.may_rest or next_growth > 1) and not (move.stage.barrier or move.must_move),
            has_struggled=before is not None and before.blocks[index].has_struggled,
            tolerance=0.0 if move.must_move else self.tolerance,
            most_steps=min(most_steps, _STEPS_A_ROUND),
            growth=next_growth,
            deadline=self.deadline,
        )

    def _shared_step(self, state: State, which: int) -> tuple[np.ndarray, float]:
        """The shared multipliers' Newton step for one gradient, by the blocks' Schur complements, and its decrement."""
        shared, next_growth = self.shared.at(state.stage), growth(state.stage, state.pace)
        if which == BY_VALUE:
            gradient = shared.gradient(state.point, state.totals[: self.edge])
        elif which == BY_STRENGTH:
            gradient = -shared.drift(state.point, next_growth) * state.point.multiplier
        else:
            gradient = -shared.stiffness(state.point) * shared.comes_first * state.point.multiplier
        matrix = np.diag(shared.curvature(state.point, next_growth) + 1e-16 * shared.size / shared.unit)
        for system, ids in zip(state.systems, self.shared_ids, strict=True):
            matrix[np.ix_(ids, ids)] += system.schur
            gradient[ids] += system.correction[:, which]
        free = self.shared.free
        step = np.zeros(self.edge)
        step[free] = -np.linalg.solve(matrix[np.ix_(free, free)], gradient[free])
        return step, float(-gradient @ step)

    def _responses(self, state: State, step: np.ndarray) -> list[np.ndarray]:
        """How each block's own multipliers follow a step of the shared ones."""
        parts = zip(state.systems, self.shared_ids, self.own, strict=True)
        return [system.response @ step[ids] * own.free for system, ids, own in parts]

    def _own_steps(self, state: State, which: int) -> list[np.ndarray]:
        """Each block's step with the shared multipliers held."""
        return [system.step[:, which] * own.free for system, own in zip(state.systems, self.own, strict=True)]

    def _step(self, state: State, which: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The whole Newton step for one gradient: of the shared multipliers, and of each block's."""
        shared, _ = self._shared_step(state, which)
        parts = zip(self._own_steps(state, which), self._responses(state, shared), strict=True)
        return shared, [step + response for step, response in parts]

    def _advance(self, state: State, then: float, most_steps: int) -> State | None:
        """Go on to the next stage, along the path of solutions. Halve the pace if that is too far."""
        if state.stage.strength == 1:
            return self._correct(state._replace(stage=next_stage(state.stage, then)), 0.0, most_steps)
        predicted = self._within_walls if state.stage.barrier else self._with_leads
        pace = state.pace
        for _ in range(30):
            following = self._centre(predicted(state, next_stage(state.stage, pace), then), state, most_steps)
            if following is not None:
                return following._replace(settled=self._is_near(following))
            pace /= 2
        return None

    def _with_leads(self, state: State, stage: Stage, then: float) -> _Move:
        """One Newton step, which both mends what is left of this stage and goes on to the next."""
        gain = stage.strength / state.stage.strength - 1
        share = gain / (growth(state.stage, state.pace) - 1)  # of the step that the systems were solved for
        step = gain * self._shared_step(state, BY_STRENGTH)[0] + share * self._shared_step(state, BY_VALUE)[0]
        parts = zip(self.own, state.blocks, self._responses(state, step), strict=True)
        own_steps = zip(self._own_steps(state, BY_STRENGTH), self._own_steps(state, BY_VALUE), strict=True)
        return _Move(
            stage=stage,
            point=self.shared.shifted(state.point, step),
            points=[own.shifted(block.point, response) for own, block, response in parts],
            pace=then,
            leads=[gain * by_strength + share * by_value for by_strength, by_value in own_steps],
            may_rest=self.edge > 0,
        )

    def _within_walls(self, state: State, stage: Stage, then: float) -> _Move:
        """The boxes grow with the strength. Shared multipliers then need a step within the stage, for their slacks."""
        factor = stage.strength / state.stage.strength
        shared_tangent, own_tangents = self._step(state, BY_STRENGTH)
        parts = zip(self.own, state.blocks, own_tangents, strict=True)
        return _Move(
            stage=stage,
            point=_predicted(self.shared, state.point, shared_tangent, factor),
            points=[_predicted(own, block.point, tangent, factor) for own, block, tangent in parts],
            pace=0.0 if self.edge else then,
        )

    def _stay(self, state: State, then: float, most_steps: int) -> State | None:
        """Go on within the stage. Systems that were solved for the next one must be solved again first."""
        if growth(state.stage, state.pace) == 1:
            return self._correct(state, then, most_steps)
        points = [block.point for block in state.blocks]
        return self._centre(_Move(state.stage, state.point, points, 0.0, may_rest=True), state, most_steps)

    def _correct(self, state: State, then: float, most_steps: int) -> State | None:
        """One Newton step of the shared multipliers, cut until the whole dual gains by it."""
        shared = self.shared.at(state.stage)
        step, decrement = self._shared_step(state, BY_VALUE)
        parts = list(zip(self.own, state.blocks, self._responses(state, step), strict=True))
        nearing = [shared.nearing(state.point, step), *(own.nearing(old.point, move) for own, old, move in parts)]
        length = float(room_for(np.concatenate(nearing).max(initial=0)))
        leads = None if state.stage.barrier else self._own_steps(state, BY_VALUE)
        for _ in range(20):
            point = shared.moved(state.point, length * step)
            points = [own.shifted(old.point, length * move) for own, old, move in parts]
            # After a short step every block must move, or the box that cut it would cut the next one too.
            start = _Move(state.stage, point, points, then, leads, must_move=length != 1)
            following = self._centre(start, state, most_steps)
            if following is not None:
                gain = -shared.change(state.point, length * step)
                for (own, old, move), new in zip(parts, following.blocks, strict=True):
                    gain -= own.at(state.stage).change(old.point, length * move) + new.change
                    gain -= new.position.value - old.position.value - old.noise
                if gain >= _ARMIJO * length * decrement:
                    return following._replace(settled=length == 1)
            if leads is None:
                length /= 4
            leads = None
        return None


def _predicted(penalty: Penalty, point: Point, tangent: np.ndarray, factor: float) -> Point:
    """Where the multipliers will be once the strength has grown by a factor: ``m + (factor - 1) * tangent``."""
    scaled = penalty.scaled(point, factor)
    return penalty.shifted(scaled, penalty.confined(scaled, (factor - 1) * (tangent - point.multiplier)))
