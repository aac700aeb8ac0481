"""A problem with other targets, and what that changes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.compiler import compiled_of
from popopt.errors import InputError
from popopt.model.expression import Expression
from popopt.model.sample import Sample, scope_of
from popopt.model.target import Target, is_ratio
from popopt.synthesis.fit import Fit, with_sample
from popopt.synthesis.presentation import outcome_of
from popopt.synthesis.problem import Problem
from popopt.synthesis.totals import score_totals


def scenario(problem: Problem, targets: Sequence[Target] = (), scale: float | Mapping[str, float] = 1.0) -> Problem:
    """The problem with some targets replaced, by name and level, or added. Solve it with ``start=`` the base fit.

    ``scale`` multiplies the values of all other targets but ratios, or of those that it names. Hard counts stay whole.
    """
    names, soft = [target.name for target in problem.targets], problem.soft_targets
    for name in set(scale if isinstance(scale, Mapping) else ()) - set(names):
        raise InputError(f"there is no target {name!r} to scale. {labels.suggest(name, names)}")

    def scaled(target: Target) -> Target:
        factor = scale.get(target.name, 1.0) if isinstance(scale, Mapping) else scale
        if factor == 1 or (is_ratio(target) and not isinstance(scale, Mapping)):
            return target
        tables = {"values": target.cells * factor}
        if target.up_to is not None:
            tables["up_to"] = factor * (
                target.replace(values=target.up_to).cells if np.ndim(target.up_to) else target.up_to
            )
        stays_whole = not (target in soft or target.sum or is_ratio(target))
        return target.replace(**{key: np.round(own) if stays_whole else own for key, own in tables.items()})

    new = {(target.name, target.level): target for target in targets}
    kept = [new.pop(key) if (key := (own.name, own.level)) in new else scaled(own) for own in problem.targets]
    return problem.replace(targets=[*kept, *new.values()])


def grow(fit: Fit, attributes: Mapping[str, str]) -> Fit:
    """The same weights, with household columns set by expressions such as ``{"income": "income * 2"}``.

    Income grows within every kind of household. As a target it could only be met by shifting weight to the rich, which
    fails for large growth (Daly, 1998, section 4.2). So fit without it, and grow it afterwards.
    """
    return with_sample(fit, grown_sample(outcome_of(fit).compiled.sample, attributes))


def grown_sample(sample: Sample, attributes: Mapping[str, str]) -> Sample:
    scope = scope_of(sample, "households")
    return sample.assign(**{name: Expression(text).column(scope) for name, text in attributes.items()})


def changes(base: Fit, other: Fit) -> pd.DataFrame:
    """The total of each of the base's controls, but for ratios, under the base's weights and under the other's."""
    if base.problem is None:
        raise InputError("the base fit was loaded from a file, and has no problem to count by. Solve it again.")
    compiled = compiled_of(base.problem)
    before, after = (np.bincount(compiled.cells.control, score_totals(base.problem, fit)) for fit in (base, other))
    table = pd.DataFrame(
        {"control": [c.name for c in compiled.controls], "base": before, "scenario": after, "change": after - before}
    )
    table = table.take(np.argsort([control.order for control in compiled.controls]))
    return table.drop([ratio.control for ratio in compiled.ratios]).reset_index(drop=True)
