"""A user's own cvxpy terms and constraints: call them, check what they return, and say which cannot hold."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from popopt import labels
from popopt.errors import InfeasibleError, InputError, UnsupportedError
from popopt.solvers.variables import Variables

Functions = Sequence[Callable[[Variables], Any]]


def _name(kind: str, position: int, function: Any) -> str:
    own = getattr(function, "__name__", "<lambda>")
    return f"{kind}[{position}]" + ("" if own == "<lambda>" else f" ({own})")


def _called(name: str, function: Any, variables: Variables) -> Any:
    if not callable(function):
        raise InputError(f"{name} must be a function of the Variables, not a {type(function).__name__}.")
    return function(variables)


def _require_numbers(name: str, parts: list[Any]) -> None:
    for constant in (constant.value for part in parts for constant in part.constants()):
        if np.isnan(constant.data if scipy.sparse.issparse(constant) else constant).any():
            raise InputError(f"{name} holds NaN, as an unspecified target does. Leave those entries out.")


def own_terms(functions: Functions, variables: Variables) -> list[Any]:
    import cvxpy as cp

    terms = []
    for position, function in enumerate(functions):
        term = _called(name := _name("terms", position, function), function, variables)
        if isinstance(term, int | float):
            term = cp.Constant(term)
        if not isinstance(term, cp.Expression):
            raise InputError(f"{name} must return a cvxpy expression, not a {type(term).__name__}.")
        if term.size != 1:
            raise InputError(
                f"{name} returns the shape {term.shape}, and a term is one number. Add it up with cvxpy.sum."
            )
        if not term.is_convex():
            raise UnsupportedError(f"cvxpy cannot show {name} to be convex. Write it by cvxpy's rules of composition.")
        _require_numbers(name, [term])
        terms.append(cp.sum(term))
    return terms


def own_constraints(functions: Functions, variables: Variables) -> dict[str, list[Any]]:
    """By the name that messages give each function."""
    import cvxpy as cp

    named = {}
    for position, function in enumerate(functions):
        made = _called(name := _name("constraints", position, function), function, variables)
        named[name] = list(made) if isinstance(made, list | tuple) else [made]
        for part in named[name]:
            if not isinstance(part, cp.constraints.constraint.Constraint):
                raise InputError(
                    f"{name} must return cvxpy constraints, such as [x <= 1], not a {type(part).__name__}."
                )
        _require_numbers(name, named[name])
    return named


def can_hold(constraints: list[Any]) -> bool:
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(0), constraints)
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver="HIGHS" if problem.is_qp() else "CLARABEL")
    return "infeasible" not in problem.status


def refuse_own_constraints(given: list[Any], own: dict[str, list[Any]]) -> None:
    """For a problem that is infeasible. Raises unless that is so without the user's constraints too."""
    if not own or not can_hold(given):
        return
    needed = dict(own)
    for name in own:
        others = [part for other, parts in needed.items() if other != name for part in parts]
        if not can_hold([*given, *others]):
            del needed[name]
    raise InfeasibleError(
        f"your own {labels.some(needed)} cannot hold{' together' if len(needed) > 1 else ''}, with weights of zero or "
        "more that keep the hard targets and the bounds. Relax one of these, or make it a term of the objective.",
        pd.DataFrame({"control": list(needed)}),
    )
