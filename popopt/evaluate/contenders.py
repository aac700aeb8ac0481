"""The methods of a study, each with the settings that it runs under."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from popopt import registry
from popopt.errors import no_effect
from popopt.registry import Method
from popopt.synthesis.fit import Fit, notes_of
from popopt.synthesis.presentation import outcome_of
from popopt.synthesis.settings import Settings
from popopt.synthesis.solving import checked_method

MethodName: TypeAlias = str | Method | None  # None is the problem as it is declared
MethodSpec: TypeAlias = MethodName | tuple[MethodName, Mapping[str, Any]]


class Contender(NamedTuple):
    name: str
    options: str  # as text
    settings: Settings
    notes: tuple[str, ...]  # of the common settings that it cannot take


def contenders(methods: Sequence[MethodSpec], common: Settings, solving: Mapping[str, Any]) -> list[Contender]:
    """``solving`` overrides the common settings for all. Their own method keeps its options."""
    found = []
    for spec in [methods] if isinstance(methods, str) else methods:
        name, options = spec if isinstance(spec, tuple) else (spec, {})
        settings, notes = common, []
        if name is None:
            settings = replace(common, method=None, options={})
        elif registry.find_method(name).is_classic and common.solver != "auto":
            settings = replace(common, solver="auto")
            notes.append(no_effect(["solver"], f"{registry.find_method(name).name} is its own solver"))
        settings = settings.replace(method=name, options=options, **solving)
        method, _ = checked_method(settings.method, settings.options)
        text = ", ".join(f"{key}={value}" for key, value in settings.options.items())
        found.append(Contender("declared" if method is None else method.name, text, settings, tuple(notes)))
    return found


def remarks(contender: Contender, fit: Fit) -> dict[str, str]:
    """Why a fit stopped short, if it did, and the warnings that are the method's and not the problem's."""
    return {
        "reason": " ".join(outcome_of(fit).solution.warnings),
        "notes": " ".join([*contender.notes, *notes_of(fit)]),
    }
