"""Methods, rounders and steps of an evolution by name, found through entry points."""

from __future__ import annotations

import importlib
import inspect
import pkgutil
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from typing import Any

import pandas as pd

from popopt import labels
from popopt.errors import InputError


@dataclass(frozen=True)
class Step:
    """A function whose arguments with defaults are options that a file or the command line can set."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.function) or "").partition("\n")[0]

    @property
    def options(self) -> dict[str, Any]:
        parameters = inspect.signature(self.function).parameters.values()
        return {p.name: p.default for p in parameters if p.default is not p.empty}

    def checked(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The options, converted to the types that the function's annotations give."""
        if not options:
            return {}
        import pydantic

        hints, result = typing.get_type_hints(self.function), {}
        for name, value in options.items():
            if name not in self.options:
                raise InputError(f"{self.name} has no option {name!r}. {labels.suggest(name, self.options)}")
            try:
                adapter = pydantic.TypeAdapter(hints.get(name, Any), config={"arbitrary_types_allowed": True})
                result[name] = adapter.validate_python(value)
            except pydantic.ValidationError as error:
                raise InputError(
                    f"the option {name} of {self.name} cannot be {value!r}: {error.errors()[0]['msg']}."
                ) from None
        return result


@dataclass(frozen=True)
class Method(Step):
    supports: str = ""
    rounding: str | None = None
    ignores: tuple[str, ...] = ()  # the parts of a declaration that it takes no account of
    reconciles: bool = False  # whether its changes to the targets are shown beside the user's own
    is_classic: bool = False  # whether the function returns sweeps that solve the problem, in place of a problem


@dataclass(frozen=True)
class Rounder(Step):
    merged: bool = False
    reconcile: Callable[..., Any] | None = None


def formulation(
    supports: str = "", rounding: str | None = None, *, ignores: Sequence[str] = (), reconciles: bool = False
) -> Callable[[Callable[..., Any]], Method]:
    """Make a method of a function that takes a `Problem` and returns it declared anew.

    The function's name is the method's, its keyword-only arguments are the options, and the first line of its
    docstring is the summary. ``rounding`` names the default rounder. A user is warned of each part of the problem
    that the function replaces, and of the arguments of `Problem` and `Target` named in ``ignores``. With
    ``reconciles``, the function may change the targets' values: the fit is still measured against the user's own, and
    shows the new ones beside them.
    """
    return lambda function: Method(function, supports, rounding, tuple(ignores), reconciles)


def classic(supports: str, rounding: str | None = None) -> Callable[[Callable[..., Any]], Method]:
    """Make a method of a function that takes a `Problem` and returns the `Sweeps` that solve it."""
    ignores = ("divergence", "divergence_weights", "importance", "loss", "standard_error")
    return lambda function: Method(function, supports, rounding, ignores, is_classic=True)


def rounder(merged: bool = False) -> Callable[[Callable[..., Any]], Rounder]:
    """Make a rounder of a function that takes an `Area` and returns whole counts in the shape of its weights.

    The rows are households, or with ``merged`` types of identical households, whose copies popopt then spreads
    over their members.
    """
    return lambda function: Rounder(function, merged)


@cache
def _catalogue(group: str) -> dict[str, tuple[str, str]]:
    """Each name with its module and attribute. Nothing is imported but the packages that are listed whole."""
    found = {}
    for entry in sorted(entry_points(group=group), key=lambda entry: entry.module.startswith("popopt.")):
        if entry.attr:
            found[entry.name] = entry.module, entry.attr
        else:
            modules = pkgutil.iter_modules(importlib.import_module(entry.module).__path__)
            found |= {m.name: (f"{entry.module}.{m.name}", m.name) for m in modules if not m.name.startswith("_")}
    return dict(sorted(found.items()))


def spelling(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def _find(group: str, name: Any, kind: type[Step], decorator: str) -> Any:
    if isinstance(name, kind):
        return name
    catalogue, what = _catalogue(group), kind.__name__.lower()
    key = name if name in catalogue else spelling(str(name))
    if key not in catalogue:
        raise InputError(f"there is no {what} {name!r}. {labels.suggest(name, catalogue)}")
    module, attribute = catalogue[key]
    found = _load(module, attribute, f"{what} {name!r}")
    if not isinstance(found, kind):
        raise InputError(f"{module}.{attribute} is no {what}. Decorate it with @popopt.{decorator}().")
    return found


def _load(module: str, attribute: str, what: str) -> Any:
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"the {what} cannot be loaded from {module} ({error}). Install it again.") from None


def parts_of_evolution() -> list[str]:
    """The names of the functions that other packages offer as steps."""
    return list(_catalogue("popopt.steps"))


def find_part_of_evolution(name: str) -> Step:
    return Step(_load(*_catalogue("popopt.steps")[name], f"part {name!r}"))


def find_method(name: str | Method) -> Method:
    return _find("popopt.methods", name, Method, "formulation")


def find_rounder(name: str | Rounder) -> Rounder:
    return _find("popopt.rounders", name, Rounder, "rounder")


def _describe(group: str, find: Callable[[str], Any], *fields: str) -> Any:
    rows = {name: [getattr(find(name), field) for field in fields] for name in _catalogue(group)}
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(fields)).rename_axis("name")


def methods() -> Any:
    """A data frame of the installed methods: summary, what each supports, and options with their defaults."""
    return _describe("popopt.methods", find_method, "summary", "supports", "options")


def rounders() -> Any:
    """A data frame of the installed rounders: summary, and options with their defaults."""
    return _describe("popopt.rounders", find_rounder, "summary", "options")
