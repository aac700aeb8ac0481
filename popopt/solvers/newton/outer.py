"""Go from stage to stage, and move the multipliers that blocks share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.model.divergences import Divergence
from popopt.runner import Runner
from popopt.solvers.newton.inner import Progress, centre
from popopt.solvers.newton.penalty import Penalty, Point, Stage

_STEPS_A_ROUND = 30


class State(NamedTuple):
    stage: Stage
    point: Point  # of the shared cells
    blocks: list[Progress]
    totals: np.ndarray

    @property
    def steps(self) -> int:
        return max(1, *(block.steps for block in self.blocks))


class Dual(NamedTuple):
    multiplier: np.ndarray
    tangent: np.ndarray  # how the multipliers move with the log of the losses' strength
    totals: np.ndarray
    steps: int
    converged: bool
    history: list[tuple[int, float]]


class Search:
    def __init__(
        self, compiled: Compiled, divergence: Divergence, penalty: Penalty, runner: Runner, tolerance: float
    ) -> None:
        self.compiled, self.divergence, self.penalty, self.runner = compiled, divergence, penalty, runner
        self.tolerance = tolerance
        self.links = [block.cell_ids[: block.shared_cells] for block in compiled.blocks]
        self.owned = [block.cell_ids[block.shared_cells :] for block in compiled.blocks]
        self.edge = max(int(link.max(initial=-1)) + 1 for link in self.links)
        self.shared = penalty[: self.edge]
        self.whole = [penalty[block.cell_ids] for block in compiled.blocks]
        self.own = [whole[len(link) :] for whole, link in zip(self.whole, self.links, strict=True)]

    def run(self, start: np.ndarray, stage: Stage, most_steps: int) -> Dual | None:
        """Solve from a stage on. None if the dual is not finite at the start."""
        points = [own.at(stage).start(start[ids]) for own, ids in zip(self.own, self.owned, strict=True)]
        state = self._centre(stage, self.shared.at(stage).start(start[: self.edge]), points, most_steps)
        if state is None:
            return None
        steps, history, pace, effort, settled = state.steps, [], 1.0, 3, not self.edge
        while True:
            multiplier = self._joined(state.point.multiplier, [block.point.multiplier for block in state.blocks])
            precision = max(block.precision for block in state.blocks)
            error = self.shared.at(state.stage).error(state.point, state.totals[: self.edge], precision)
            history.append((steps, max(error, *(block.error for block in state.blocks))))
            if history[-1][1] <= self.tolerance or steps >= most_steps or self._runs_away(multiplier):
                break
            if settled and all(block.centred for block in state.blocks):
                pace = min(pace * 2, 4) if effort <= 2 else max(pace / 2, 0.5) if effort > 5 else pace
                (following, settled), effort = self._advance(state, pace, most_steps - steps), 0
            else:
                following, settled = self._correct(state, most_steps - steps)
            if following is None:
                break
            state, steps, effort = following, steps + following.steps, max(effort, following.steps)
        converged = history[-1][1] <= self.tolerance and not self._runs_away(multiplier)
        return Dual(multiplier, self._joined(*self._tangent(state)), state.totals, steps, converged, history)

    def _runs_away(self, multiplier: np.ndarray) -> bool:
        """Hard targets that conflict send their multipliers to infinity."""
        penalty = self.penalty
        hard = penalty.free & (penalty.box == 0) & (penalty.ridge == 0)
        soft = (np.maximum(penalty.box, np.abs(multiplier)) / penalty.unit)[~hard].max(initial=0)
        return bool((np.abs(multiplier) / penalty.unit)[hard].max(initial=0) > 1e6 + 1e3 * soft)

    def _is_near(self, state: State) -> bool:
        """Whether the shared multipliers are near enough to their stage's answer to need no step of their own."""
        shared = self.shared.at(state.stage)
        gradient = np.abs(shared.gradient(state.point, state.totals[: self.edge]))
        return bool((gradient <= 1e-3 * np.sqrt(shared.size * shared.scale)).all())

    def _joined(self, shared: np.ndarray, own: list[np.ndarray]) -> np.ndarray:
        result = np.zeros(len(self.compiled.cells))
        result[: self.edge] = shared
        result[np.concatenate(self.owned)] = np.concatenate(own)
        return result

    def _centre(
        self,
        stage: Stage,
        point: Point,
        points: list[Point],
        most_steps: int,
        like: State | None = None,
        idle: bool = True,
    ) -> State | None:
        limits = self.tolerance * idle, min(most_steps, _STEPS_A_ROUND)
        expected = [None] * len(points) if like is None else [block.totals for block in like.blocks]
        arguments = [
            (self.divergence, whole.at(stage), own, point.multiplier[link], totals, *limits)
            for whole, own, link, totals in zip(self.whole, points, self.links, expected, strict=True)
        ]
        blocks = self.runner.map(centre, self.compiled.blocks, arguments, "solve")
        if any(block is None for block in blocks):
            return None
        return State(stage, point, blocks, self.compiled.gather([block.totals for block in blocks]))

    def _solve(self, state: State, gradient: np.ndarray, column: int) -> tuple[np.ndarray, float]:
        """The shared multipliers' Newton step for one of the blocks' two gradients, and its decrement."""
        matrix = np.diag(
            self.shared.at(state.stage).curvature(state.point) + 1e-16 * self.shared.size / self.shared.unit
        )
        for block, link in zip(state.blocks, self.links, strict=True):
            matrix[np.ix_(link, link)] += block.reduced.schur
            gradient[link] += block.reduced.correction[:, column]
        free, step = self.shared.free, np.zeros(self.edge)
        step[free] = -np.linalg.solve(matrix[np.ix_(free, free)], gradient[free])
        return step, float(-gradient @ step)

    def _responses(self, state: State, step: np.ndarray) -> list[np.ndarray]:
        parts = zip(state.blocks, self.links, self.own, strict=True)
        return [block.reduced.response @ step[link] * own.free for block, link, own in parts]

    def _tangent(self, state: State) -> tuple[np.ndarray, list[np.ndarray]]:
        shared = self._solve(state, -self.shared.at(state.stage).stiffness(state.point) * state.point.multiplier, 1)[0]
        parts = zip(state.blocks, self._responses(state, shared), self.own, strict=True)
        return shared, [block.reduced.step[:, 1] * own.free + response for block, response, own in parts]

    def _advance(self, state: State, pace: float, most_steps: int) -> tuple[State | None, bool]:
        """Lower the barrier, and strengthen the losses along the tangent of the path of solutions."""
        strength, barrier = state.stage
        if strength == 1:
            return self._correct(
                state._replace(stage=Stage(1.0, barrier and max(barrier / 5 ** min(pace, 3), 1e-17))), most_steps
            )
        shared, own = self._tangent(state)
        penalties, points = [self.shared, *self.own], [state.point, *(block.point for block in state.blocks)]
        for _ in range(30):
            stage = Stage(min(1.0, strength * 2**pace), barrier and max(barrier / 5**pace, min(barrier, 1e-8)))
            factor, moved = stage.strength / strength, []
            for penalty, point, tangent in zip(penalties, points, [shared, *own], strict=True):
                scaled = penalty.scaled(point, factor)
                moved.append(
                    penalty.shifted(scaled, penalty.confined(scaled, (factor - 1) * (tangent - point.multiplier)))
                )
            following = self._centre(stage, moved[0], moved[1:], most_steps, like=state)
            if following is not None:
                return following, self._is_near(following)
            pace /= 2
        return None, False

    def _correct(self, state: State, most_steps: int) -> tuple[State | None, bool]:
        """One Newton step of the shared multipliers, and whether it was taken in full."""
        shared, owns = self.shared.at(state.stage), [own.at(state.stage) for own in self.own]
        step, decrement = self._solve(state, shared.gradient(state.point, state.totals[: self.edge]), 0)
        parts = list(zip(owns, state.blocks, self._responses(state, step), strict=True))
        length = min(shared.room(state.point, step), *(own.room(old.point, move) for own, old, move in parts))
        for _ in range(20):
            points = [own.shifted(old.point, length * move) for own, old, move in parts]
            # After a short step every block must move, or the box that cut it would cut the next one too.
            following = self._centre(
                state.stage, shared.moved(state.point, length * step), points, most_steps, idle=length == 1
            )
            if following is not None:
                gain = -shared.change(state.point, length * step) - sum(
                    own.change(old.point, length * move) + new.change + new.value - old.value - old.noise
                    for (own, old, move), new in zip(parts, following.blocks, strict=True)
                )
                if gain >= 1e-4 * length * decrement:
                    return following, length == 1
            length /= 4
        return None, False
