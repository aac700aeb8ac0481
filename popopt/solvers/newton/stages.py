"""How fast to go from one stage to the next, and when to give up."""

from __future__ import annotations

import math

from popopt.solvers.newton.penalty import Stage

_GROWTH, _DECAY = 2, 5  # at a pace of 1, a stage multiplies the strength and divides the barrier by these
_SLOWEST, _FASTEST = 0.5, 4.0
_NEARLY_FULL = 0.25  # at the fastest pace, a strength above this is not worth a stage of its own
_BARRIER_WHILE_GROWING = 1e-8  # below this, the tangent no longer shows which multipliers press on their boxes
_LEAST_BARRIER = 1e-17
_PATIENCE, _NEAR_PATIENCE = 100, 10  # rounds without progress: far from the answer, and where the error would do

USUAL_EFFORT = 3  # steps in a round, after which the pace stays

History = tuple[tuple[int, float], ...]  # steps so far, and the error after them


def first_pace(stage: Stage, effort: int) -> float:
    """Smooth losses that took few steps from nothing are in little conflict, and can grow faster."""
    return 2.0 if effort <= 6 and not stage.barrier else 1.0


def next_pace(pace: float, effort: int) -> float:
    """Take longer stages after one that needed two steps or fewer, and shorter ones after more than five."""
    if effort <= 2:
        return min(pace * 2, _FASTEST)
    if effort > 5:
        return max(pace / 2, _SLOWEST)
    return pace


def next_stage(stage: Stage, pace: float) -> Stage:
    """Stronger losses and a lower barrier; or, once the losses are the real ones, a lower barrier alone."""
    strength, barrier = stage
    if barrier and strength == 1:
        barrier = max(barrier / _DECAY ** min(pace, 3), _LEAST_BARRIER)
    elif barrier:
        barrier = max(barrier / _DECAY**pace, min(barrier, _BARRIER_WHILE_GROWING))
    strength *= _GROWTH**pace
    if not barrier and pace == _FASTEST and strength > _NEARLY_FULL:
        return Stage(1.0, barrier)
    return Stage(min(1.0, strength), barrier)


def is_stuck(history: History, enough: float) -> bool:
    errors = [error for _, error in history]
    if min(errors) <= enough and len(errors) > _NEAR_PATIENCE:
        return min(errors[-_NEAR_PATIENCE:]) > 0.5 * min(errors[:-_NEAR_PATIENCE])
    # Far from the answer, the error may rise for a long time before it falls.
    return len(errors) >= _PATIENCE and min(errors[-_PATIENCE:]) > 0.999 * max(errors[-_PATIENCE:])


def growth(stage: Stage, pace: float) -> float:
    """Of the strength, from a stage to the next."""
    return next_stage(stage, pace).strength / stage.strength


def passes_left(stage: Stage, times_tolerance: float) -> int:
    """A guess at the rounds to come, for the display of progress: so many for each tenfold of strength and of error."""
    tenfolds = math.log10(min(max(1.0, times_tolerance), 1e8))
    return math.ceil(-1.5 * math.log10(stage.strength) + (3 if stage.barrier else 1) * tenfolds)
