"""The parts of a declaration that a method takes no account of."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from popopt.compile.compiler import compiled_of
from popopt.model.declaration import DEFAULT_DIVERGENCE, Declaration
from popopt.registry import Method

_OF_PROBLEM = ("divergence", "bounds", "integer", "categories", "base", "divergence_weights", "scale_prior", "pool")
_OF_TARGET = ("loss", "standard_error")


def unused_by(method: Method, before: Declaration, after: Declaration) -> list[str]:
    """The arguments that the user set, and that the method replaces in ``after`` or says that it ignores."""
    lost = {*method.ignores, *_replaced(before, after)}
    return [name for name in _declared(before) if name in lost]


def _declared(problem: Declaration) -> Iterator[str]:
    plain = Declaration(problem.sample)
    if problem.divergence is not DEFAULT_DIVERGENCE:
        yield "divergence"
    yield from (name for name in _OF_PROBLEM[1:] if not _same(getattr(problem, name), getattr(plain, name)))
    soft = [problem.targets[position] for position in compiled_of(problem).soft_positions]
    if any(not _same(target.importance, 1) for target in soft):
        yield "importance"
    yield from (name for name in _OF_TARGET if any(getattr(target, name) is not None for target in problem.targets))


def _replaced(before: Declaration, after: Declaration) -> Iterator[str]:
    yield from (name for name in _OF_PROBLEM if not _same(getattr(before, name), getattr(after, name)))
    counterparts = {(target.name, target.level): target for target in after.targets}
    for old in before.targets:
        new = counterparts.get((old.name, old.level), old)
        for name in _OF_TARGET:
            if getattr(old, name) is not None and not _same(getattr(old, name), getattr(new, name)):
                yield name


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, pd.Series | pd.DataFrame):
        return one.equals(other)
    return not isinstance(other, pd.Series | pd.DataFrame) and bool(one == other)
