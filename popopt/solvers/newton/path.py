"""One solve of the dual: from a start if there is a good one, and else through the stages."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Compiled
from popopt.compile.programme import Programme
from popopt.errors import SolverError, no_effect
from popopt.solvers.newton.outer import Accuracy, Dual, Search
from popopt.solvers.newton.penalty import Penalty, Stage
from popopt.solvers.newton.stages import History
from popopt.solvers.newton.warm_start import is_only_weights, warm_start
from popopt.solvers.priorities import problem_unit
from popopt.solvers.solution import OutOfTime, SolverOptions

TOLERANCE, MOST_STEPS = 1e-6, 2000
SMALL = 20_000  # variables: up to here, steps cost next to nothing, and so does a linear programme
_SMALL_TOLERANCE = 1e-8
_FOR_THE_AUDIT = 1e-4  # an answer that gets no nearer is handed in, and the audit gives it its status
_WARM_STEPS = 12  # a start that is any good needs fewer
_WARM_BARRIER = 1e-6


class Answer(NamedTuple):
    compiled: Compiled
    penalty: Penalty
    dual: Dual
    notes: tuple[str, ...] = ()

    @property
    def missed_first(self) -> np.ndarray:
        """The cells whose absolute miss comes first, and that gave way to other targets or to the bounds."""
        is_absolute = self.penalty.free & (self.compiled.cells.priority > 0)
        return is_absolute & (np.abs(self.dual.multiplier) > 0.99 * self.penalty.box)

    def after(self, earlier: History) -> Answer:
        """With the steps and the history of an earlier solve before its own."""
        spent = int(earlier[-1][0])
        history = (*earlier, *((spent + steps, error) for steps, error in self.dual.history))
        return self._replace(dual=self.dual._replace(steps=spent + self.dual.steps, history=history))


def follow_path(programme: Programme, options: SolverOptions) -> Answer:
    compiled, divergence = programme.compiled, programme.divergence
    assert divergence is not None
    most_steps = options.max_iterations or MOST_STEPS
    penalty = Penalty.of(compiled, problem_unit(programme))
    search = Search(compiled, divergence, penalty, options.runner, _accuracy(compiled, options), options.deadline)
    first = penalty.first_stage()

    spent = 0
    start = None if options.start is None else warm_start(options.start, programme, penalty, options.runner)
    if start is not None and start.is_near:
        # Near the answer the easier stages only lead away from it. Far from it, they are the faster way.
        dual = search.run(start.multiplier, Stage(1.0, min(first.barrier, _WARM_BARRIER)), min(_WARM_STEPS, most_steps))
        if dual is not None and dual.converged:
            return Answer(compiled, penalty, dual)
        spent = 0 if dual is None else dual.steps
    multiplier = np.zeros(len(compiled.cells)) if start is None or start.is_near else start.multiplier
    dual = search.run(multiplier, first, most_steps)
    if dual is None:
        raise SolverError("the conjugate of the divergence is not finite at zero. Correct its `conjugate`.")
    if not dual.converged and not options.seconds_left:
        raise OutOfTime(programme, dual.multiplier, dual.steps + spent)
    answer = Answer(compiled, penalty, dual._replace(steps=dual.steps + spent))
    if start is None and options.start is not None and is_only_weights(options.start, programme):
        reason = "no multipliers give weights like its own that meet every target to a tenth"
        return answer._replace(notes=(no_effect(["start"], reason),))
    return answer


def _accuracy(compiled: Compiled, options: SolverOptions) -> Accuracy:
    if options.tolerance is not None:
        return Accuracy(options.tolerance, options.tolerance)
    return Accuracy(_SMALL_TOLERANCE if compiled.variables <= SMALL else TOLERANCE, _FOR_THE_AUDIT)
