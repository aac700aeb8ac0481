"""Newton steps in one block, with its shared multipliers held."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block
from popopt.model.divergences import Divergence
from popopt.solvers.newton.elimination import Reduced, eliminate, jitter
from popopt.solvers.newton.evaluate import BlockDual
from popopt.solvers.newton.penalty import Penalty, Point

CENTRED = 0.01  # a stage is solved well enough when no gradient exceeds this share of its target
_EPSILON, _LEAST_DAMPING = 2e-15, 1e-16


class Progress(NamedTuple):
    """Where a block stands, and what the shared multipliers need to know of it."""

    point: Point
    value: float  # the divergence's part of the dual
    change: float  # of the losses' part, over these steps
    totals: np.ndarray
    reduced: Reduced  # for two gradients: the dual's, and its derivative by the log of the strength
    error: float
    precision: float  # relative rounding error in the totals
    noise: float  # rounding error in the value
    steps: int
    centred: bool


def _share(penalty: Penalty, totals: np.ndarray) -> np.ndarray:
    """A block's share of the residual that each cell may have at a tolerance of 1."""
    return np.sqrt(penalty.size * penalty.scale) * (np.abs(totals) / penalty.size + 1e-3)


def centre(
    block: Block,
    divergence: Divergence,
    penalty: Penalty,
    point: Point,
    shared: np.ndarray,
    expected: np.ndarray | None,
    tolerance: float,
    most_steps: int,
) -> Progress | None:
    """Step until the stage is nearly solved. None if the totals at the start are far from those ``expected``."""
    own, edge, dual = penalty[len(shared) :], len(shared), BlockDual(block, divergence)
    change, steps, centred, damping = 0.0, 0, False, _LEAST_DAMPING
    finishing = penalty.stage.strength == 1 and penalty.stage.barrier < 1e-13 and tolerance > 0
    with np.errstate(over="ignore", invalid="ignore"):
        now = dual.evaluate(np.append(shared, point.multiplier))
        if now is None:
            return None
        if expected is not None and (np.abs(now.totals - expected) > 2 * (penalty.size + np.abs(expected))).any():
            return None
        while True:
            gradient = own.gradient(point, now.totals[edge:])
            # With the jitter counted as stiffness, multipliers that no weight depends on grow with the losses.
            loose, floor = jitter(block, now), damping * own.size / own.unit
            gradients = np.column_stack([gradient, -(own.stiffness(point) + loose[edge:] + floor) * point.multiplier])
            reduced = eliminate(block, now, gradients, own.curvature(point) + floor, penalty.free)
            reduced.correction[:, 1] -= loose[:edge] * shared
            magnitude = np.abs(np.append(shared, point.multiplier)) + penalty.unit
            precision, noise = _EPSILON * (magnitude / penalty.unit).max(), _EPSILON * magnitude @ np.abs(now.totals)
            error = own.error(point, now.totals[edge:], precision)
            # A step too small to matter here can still be one that the shared totals wait for.
            idle = (np.abs(reduced.correction[:, 0]) <= 0.1 * tolerance * _share(penalty, now.totals)[:edge]).all()
            centred = centred or (error <= tolerance and idle)
            if centred or steps >= most_steps:
                break
            step = reduced.step[:, 0] * own.free
            decrement, length = -gradient @ step, own.room(point, step)
            # The Hessian is most of the work. After what looks like the last step, the old one will do.
            last = length == 1 and not finishing and (np.abs(gradient) < 10 * CENTRED * own.size).all()
            for cuts in range(60):
                cost = own.change(point, length * step)
                ceiling = now.value - cost - 1e-4 * length * decrement + noise
                trial = dual.evaluate(
                    np.append(shared, point.multiplier + length * step), ceiling, not last or cuts > 0
                )
                if trial is not None:
                    break
                length /= 3
            else:
                break
            centred = length == 1 and (now.value - trial.value - cost > 0.3 * decrement or decrement < 10 * noise)
            # Where weights sit at their limits the dual is flat, and an undamped step has no sensible length.
            damping = min(damping * 3.0**cuts, 1e-2) if cuts > 2 else max(damping / 10, _LEAST_DAMPING)
            point, change, steps = own.moved(point, length * step), change + cost, steps + 1
            # In the last stages, going on here while it helps is cheaper than another round.
            gaining = finishing and own.error(point, trial.totals[edge:], precision) < 0.7 * error
            centred = (
                centred
                and not gaining
                and (np.abs(own.gradient(point, trial.totals[edge:])) < CENTRED * own.size).all()
            )
            if trial.hessian is None:
                same = centred and np.array_equal(trial.held, now.held)
                trial = (
                    replace(now, value=trial.value, totals=trial.totals)
                    if same
                    else dual.evaluate(np.append(shared, point.multiplier))
                )
                assert trial is not None
            now = trial
    return Progress(point, now.value, change, now.totals, reduced, error, precision, noise, steps, bool(centred))
