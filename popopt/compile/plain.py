"""For the steps that know only counts and sums."""

from __future__ import annotations

from popopt import labels
from popopt.errors import UnsupportedError
from popopt.model.declaration import Declaration
from popopt.model.target import is_total


def require_totals(problem: Declaration, step: str) -> None:
    others = [target.name for target in problem.targets if not is_total(target)]
    if others:
        raise UnsupportedError(
            f"{step} takes counts and sums, and no limits or ratios. Leave out {labels.some(others)}."
        )
