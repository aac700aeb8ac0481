"""What the readers return."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from popopt.forecast.evolution import Course
from popopt.model.residents import Residents
from popopt.register.tables import HouseholdTables
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import Settings

PROJECT_FILE = "popopt.yaml"


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    problem: Problem
    year: int | None
    grow: Mapping[str, str]
    is_whole: bool | None = None  # for one of PopGen's, which stands by itself: whether it is to be rounded


@dataclass(frozen=True, eq=False)
class Demand:
    name: str
    model: Callable[[pd.DataFrame], pd.DataFrame]
    of: str
    level: str | None
    is_whole: bool  # whether it is summed over whole households, and not over the weights


@dataclass(frozen=True, eq=False)
class LocalChange:
    name: str
    mode: str
    problem: Problem  # in its zones alone
    existing: Residents | None  # None is the base population


@dataclass(frozen=True, eq=False)
class Future:
    """The sections of a project that come after its base. Each is named as in the file."""

    scenarios: Sequence[Scenario] = ()
    demand: Sequence[Demand] = ()
    repopulate: Sequence[LocalChange] = ()
    evolution: Course | None = None

    @property
    def sections(self) -> list[str]:
        return [section.name for section in fields(self) if getattr(self, section.name)]


@dataclass(frozen=True, eq=False)
class Contents:
    """A project with a sample, whichever tool it was written for."""

    problem: Problem
    settings: Settings
    future: Future = field(default_factory=Future)
    description: str = ""


@dataclass(frozen=True, eq=False)
class RegisterContents:
    """A project of the kind ``register``."""

    start: pd.DataFrame
    zones: pd.DataFrame
    targets: list[pd.DataFrame]
    income_scenario: Mapping[str, Any] | None  # arguments of `shift_incomes`
    zone_totals: pd.Series | None
    variant: Literal["harmonised", "imposed"]
    tables: HouseholdTables | None
    formation: str
    settings: Settings
    record: Mapping[str, Any]  # the file's keys, for run.json
    future: Future  # its demand and evolution
    description: str = ""


@dataclass(frozen=True, eq=False)
class Source:
    """Where a project came from, and what was noticed on reading it."""

    name: str = "project"
    inputs: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0
    notes: tuple[str, ...] = ()
