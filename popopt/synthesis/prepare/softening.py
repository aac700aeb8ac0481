"""Make targets softer, by a relative standard error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from popopt import labels
from popopt.compile.compiler import compiled_of
from popopt.errors import InputError
from popopt.model.losses import Squared, require_positive
from popopt.model.target import Target, is_ratio
from popopt.synthesis.problem import Problem

_LEAST_OF_A_RATIO = 0.01  # as a share of the target's largest value


def targets_named(problem: Problem, names: Sequence[str] | None) -> list[Target]:
    """Without names, those that are soft."""
    known = [target.name for target in problem.targets]
    for name in set(names or ()) - set(known):
        raise InputError(f"there is no target {name!r}. {labels.suggest(name, known)}")
    return [target for target in problem.targets if target.name in names] if names else list(problem.soft_targets)


def targets_to_soften(problem: Problem, names: Sequence[str] | None) -> list[Target]:
    chosen = targets_named(problem, names)
    if not chosen:
        raise InputError("every target is hard. Name the targets to soften.")
    return chosen


def soften(problem: Problem, softness: float = 0.05, targets: Sequence[str] | None = None) -> Problem:
    """Give the named targets, by default all soft ones, a standard error of ``softness * max(value, 1)``.

    Their loss becomes squared, and their importances count relative to the median among them. In place of the 1, a sum
    has a typical record's amount, and a ratio a hundredth of its largest value.
    A softness of 0 leaves the problem as it is.
    """
    require_positive("the softness", softness, or_zero=True)
    if softness == 0:
        return problem
    chosen, compiled = targets_to_soften(problem, targets), compiled_of(problem)
    typical = np.median([target.mean_importance for target in chosen]) or 1
    scale = {problem.targets[control.target]: control.scale for control in compiled.controls}

    def softened(target: Target) -> Target:
        size = target.cells.abs()
        error = softness * size.clip(lower=_LEAST_OF_A_RATIO * (size.max() or 1) if is_ratio(target) else scale[target])
        return target.replace(hard=False, loss=Squared(1 / typical), standard_error=error)

    return problem.replace(targets=[softened(target) if target in chosen else target for target in problem.targets])
