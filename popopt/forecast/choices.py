"""Discrete choices, and a choice whose prices clear a market."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError, SolverError, no_effect
from popopt.forecast.enumeration import softmax, utilities_of
from popopt.forecast.steps import Step
from popopt.forecast.world import World
from popopt.model.expression import Expression, Scope


def _drawn(utilities: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return (np.cumsum(softmax(utilities), axis=1)[:, :-1] < random.random((len(utilities), 1))).sum(axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice(Step):
    """Set a column by a logit or an ordered model. ``rate`` is the share who choose anew in a year.

    Logit: ``utilities`` maps each alternative to an expression. Ordered: the outcome is the number of ``thresholds``
    below ``index`` plus an error, which is logistic, or normal with ``link="probit"``; ``outcomes`` can name the
    classes.
    """

    column: str
    of: Literal["persons", "households"] = "persons"
    utilities: Mapping[Any, Any] = field(default_factory=dict)
    index: str | None = None
    thresholds: Sequence[float] = ()
    outcomes: Sequence[Any] = ()
    link: Literal["logit", "probit"] = "logit"

    def __post_init__(self) -> None:
        ordered = self.index is not None and len(self.thresholds) > 0 and (np.diff(self.thresholds) > 0).all()
        if bool(self.utilities) == ordered or len(self.outcomes) not in (0, len(self.thresholds) + 1):
            raise InputError(
                f"step {self.name!r}: give either `utilities`, "
                f"or an `index` with rising `thresholds` and one more outcome than those."
            )

    def _unused(self) -> list[str]:
        is_set = {
            "index": self.index is not None,
            "thresholds": len(self.thresholds) > 0,
            "outcomes": len(self.outcomes) > 0,
            "link": self.link != "logit",
        }
        if self.utilities and any(is_set.values()):
            return [no_effect([name for name in is_set if is_set[name]], "`utilities` make it a logit model")]
        return []

    def _apply(self, world: World, random: np.random.Generator) -> None:
        rows = self._struck(world, self.of, random)
        scope = world.scope(self.of, rows)
        if self.utilities:
            names, picked = list(self.utilities), _drawn(utilities_of(self.utilities, scope), random)
        else:
            error = (random.standard_normal if self.link == "probit" else random.logistic)(size=len(rows))
            names = list(self.outcomes or range(len(self.thresholds) + 1))
            picked = np.searchsorted(self.thresholds, utilities_of({"the index": str(self.index)}, scope)[:, 0] + error)
        world.log(self.name, self.of, world.assign(self.of, rows, {self.column: pd.Series(names).take(picked).array}))


@dataclass(frozen=True, eq=False, kw_only=True)
class Market(Step):
    """A logit choice of occupation, at the wages w under which as many choose each as employers want.

    An occupation's utility is its expression plus ``sensitivity * log(w / wages[j])``, and employers want
    ``jobs[j] * (w / wages[j]) ** -elasticity``. ``jobs`` may be expressions in ``year`` and ``people``, the number who
    meet ``where``. Alternatives with no jobs, such as not working, pay nothing. Those who do not choose anew keep
    their jobs, and all get the new wage in ``wage_column``.
    """

    column: str
    utilities: Mapping[Any, Any]
    jobs: Mapping[Any, Any]
    wages: Mapping[Any, float]
    wage_column: str = "wage"
    sensitivity: float = 1.0
    elasticity: float = 0.5

    def __post_init__(self) -> None:
        if not (self.jobs and set(self.wages) == set(self.jobs) <= set(self.utilities)):
            raise InputError(
                f"step {self.name!r}: `jobs` and `wages` must name the same occupations, each with a utility."
            )
        if not (self.sensitivity > 0 and self.elasticity >= 0):
            raise InputError(
                f"step {self.name!r}: the sensitivity must be above zero, and the elasticity zero or more."
            )

    def _apply(self, world: World, random: np.random.Generator) -> None:
        everyone, rows, names = (
            world.chosen("persons", self.where),
            self._struck(world, "persons", random),
            list(self.utilities),
        )
        paid, held = np.array([names.index(name) for name in self.jobs]), np.full(len(world.persons), -1)
        if labels.find_column(world.persons, self.column) is not None:
            held[everyone] = labels.match(labels.column(world.persons, self.column).take(everyone), names)
        held[rows] = -1
        known = Scope.of(pd.DataFrame({"year": [world.year], "people": len(everyone)}))
        jobs = np.array([Expression(str(text)).values(known)[0] for text in self.jobs.values()])
        utilities = utilities_of(self.utilities, world.scope("persons", rows))
        change = self._clearing(utilities, paid, jobs, np.bincount(held + 1, minlength=len(names) + 1)[paid + 1])
        utilities[:, paid] += self.sensitivity * change
        held[rows], wage = _drawn(utilities, random), np.zeros(len(names) + 1)
        wage[paid] = np.array([self.wages[name] for name in self.jobs]) * np.exp(change)
        world.log(
            self.name, "persons", world.assign("persons", rows, {self.column: pd.Series(names).take(held[rows]).array})
        )
        world.assign("persons", everyone, {self.wage_column: wage[held[everyone]].round(2)})
        filled = np.bincount(held + 1, minlength=len(names) + 1)[paid + 1]
        columns = {
            "occupation": list(self.jobs),
            "wage": wage[paid],
            "jobs": jobs * np.exp(-self.elasticity * change),
            "filled": filled,
        }
        world.wages.append(pd.DataFrame({"year": world.year, "market": self.name} | columns))

    def _clearing(self, utilities: np.ndarray, paid: np.ndarray, jobs: np.ndarray, staying: np.ndarray) -> np.ndarray:
        """The log of each wage over its base, by Newton's method on supply less demand."""
        change, bonus = np.zeros(len(paid)), np.zeros(utilities.shape[1])
        if not len(utilities) and not staying.any():
            return change  # with nobody in the market, no wage would fill a job
        for _ in range(100):
            bonus[paid] = self.sensitivity * change
            chances, wanted = softmax(utilities + bonus)[:, paid], jobs * np.exp(-self.elasticity * change)
            supply = chances.sum(axis=0)
            if np.abs(excess := staying + supply - wanted).max() < 1e-3:
                return change
            slope = self.sensitivity * (np.diag(supply) - chances.T @ chances) + np.diag(
                self.elasticity * wanted + 1e-9
            )
            step = np.linalg.solve(slope, excess)
            change -= step / max(1, self.sensitivity * np.abs(step).max())
        raise SolverError(
            f"step {self.name!r}: no wages clear the market in this population. Change `jobs`, "
            f"or raise the elasticity or the rate."
        )
