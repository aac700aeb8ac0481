"""The steps that a project can ask for before it is solved."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from popopt import labels
from popopt.errors import InputError
from popopt.registry import Step
from popopt.synthesis.prepare.corrections import correct_person_totals, correct_zero_marginals
from popopt.synthesis.prepare.harmonise import harmonise
from popopt.synthesis.prepare.scaling import scale_tables
from popopt.synthesis.prepare.softening import soften
from popopt.synthesis.problem import Problem

SCALE_TABLES = "scale_tables"
_STEPS: dict[str, Callable[..., Problem]] = {
    "soften": soften,
    SCALE_TABLES: scale_tables,
    "harmonise": harmonise,
    "zero_marginals": correct_zero_marginals,
    "person_totals": correct_person_totals,
}


def checked_step(name: str, options: Mapping[str, Any]) -> Callable[[Problem], Problem]:
    if name not in _STEPS:
        raise InputError(f"`prepare` has no step {name!r}. {labels.suggest(name, _STEPS)}")
    step = Step(_STEPS[name])
    return partial(step, **step.checked(options))
