"""What passes between the shared multipliers and a block, in each round."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block
from popopt.model.divergences import Divergence
from popopt.solvers.dual.evaluation import Held
from popopt.solvers.newton.elimination import Reduced
from popopt.solvers.newton.penalty import Penalty, Point, Stage

BY_VALUE, BY_STRENGTH, BY_PRIORITY = range(3)  # the gradients that a block's system is solved for


@dataclass(frozen=True, eq=False)
class Piece:
    """A block's part of the problem, which is the same in every round."""

    block: Block
    divergence: Divergence
    penalty: Penalty  # of all of its cells


class Position(NamedTuple):
    """A block's weights at some multipliers, in brief."""

    multiplier: np.ndarray  # of all of its cells
    value: float  # the divergence's part of the dual
    totals: np.ndarray
    held: Held


class Round(NamedTuple):
    """What a block is asked to do between two moves of the shared multipliers."""

    stage: Stage
    shared: np.ndarray  # the multipliers of the cells that it shares
    point: Point  # of its own cells
    lead: np.ndarray | None  # a step from that point, to be taken as far as it proves sound
    before: Position | None  # where the last round ended
    is_new_stage: bool  # if so, it gives up where it starts far from that
    may_rest: bool  # whether it need take no step from a start that is near enough
    has_struggled: bool  # whether an earlier round took it many steps
    tolerance: float
    most_steps: int
    growth: float  # of the strength, in the step that is to follow the round
    deadline: float  # by the wall clock


class BlockState(NamedTuple):
    """Where a block stands, and what the shared multipliers need to know of it."""

    point: Point
    position: Position
    change: float  # of the losses' part of the dual, from the round's point
    reduced: Reduced | None  # None where the block is solved, and so that of the last round will do
    error: float
    precision: float  # relative rounding error in the totals
    noise: float  # rounding error in the value
    steps: int
    centred: bool
    has_struggled: bool
