"""The steps that a project can ask for before it is solved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from popopt import labels
from popopt.errors import InputError
from popopt.evaluate.tradeoff import soften
from popopt.model.problem import Problem
from popopt.prepare.corrections import correct_person_totals, correct_zero_marginals
from popopt.prepare.harmonise import harmonise
from popopt.registry import Step

_STEPS = {
    "soften": soften,
    "harmonise": harmonise,
    "zero_marginals": correct_zero_marginals,
    "person_totals": correct_person_totals,
}


def apply_steps(problem: Problem, steps: Sequence[tuple[str, Mapping[str, Any]]]) -> Problem:
    for name, options in steps:
        if name not in _STEPS:
            raise InputError(f"`prepare` has no step {name!r}. {labels.suggest(name, _STEPS)}")
        step = Step(_STEPS[name])  # type: ignore[arg-type]
        problem = step(problem, **step.checked(options))
    return problem
