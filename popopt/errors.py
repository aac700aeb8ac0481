"""The errors that popopt raises, and the findings that it reports without stopping."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


class PopoptError(Exception):
    """The root of every error that popopt raises on purpose."""

    exit_code = 2
    warnings: tuple[str, ...] = ()  # what else was noticed before the error


class InputError(PopoptError):
    """Bad input. ``problems`` holds one message for each fault that was found."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return f"{len(self.problems)} problems:\n" + "\n".join(f"  - {problem}" for problem in self.problems)


class UnsupportedError(InputError):
    """A method or solver cannot take this problem, or the problem is too large for it."""


class InfeasibleError(PopoptError):
    """Hard targets and bounds that cannot hold together.

    ``conflict`` lists a small set of them that already conflicts, and ``mend`` the least change to the
    hard targets that removes the conflict. Either is None where it does not apply.
    """

    exit_code = 3

    def __init__(self, message: str, conflict: pd.DataFrame | None = None, mend: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.conflict = conflict
        self.mend = mend


class SolverError(PopoptError):
    """A solver failed, or stopped at a limit with no usable answer."""

    exit_code = 3


@dataclass
class Findings:
    """Gathers errors and warnings, so that one pass over the input reports them all."""

    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def error(self, message: str) -> None:
        if message not in self.errors:
            self.errors.append(message)

    @contextmanager
    def collect(self, context: str = "") -> Iterator[None]:
        """Record an `InputError` from the block, and carry on after it."""
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.error(f"{context}: {problem}" if context else problem)

    def raise_errors(self) -> None:
        if self.errors:
            raise InputError(*self.errors)


def no_effect(settings: Iterable[str], reason: str) -> str:
    """The warning about settings that cannot apply. It names each as the user wrote it."""
    names = [f"`{name}`" for name in settings]
    if len(names) == 1:
        return f"{names[0]} has no effect: {reason}."
    return f"{', '.join(names[:-1])} and {names[-1]} have no effect: {reason}."


@contextmanager
def with_warnings(warnings: Sequence[str]) -> Iterator[None]:
    """Let an error from the block carry what was noticed before it. The list may still grow inside the block."""
    try:
        yield
    except PopoptError as error:
        error.warnings = tuple(dict.fromkeys([*warnings, *error.warnings]))
        raise
