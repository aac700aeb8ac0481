"""Add or replace the households of some zones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.forecast.residents import Residents
from popopt.model.geography import Geography
from popopt.model.problem import Problem
from popopt.population.population import Population


def repopulate(
    existing: Population | Residents,
    problem: Problem,
    zones: Sequence[Any] | None = None,
    *,
    mode: Literal["replace", "add"] = "replace",
    method: str | None = None,
    seed: int = 0,
) -> Residents:
    """Synthesise the problem in these zones, by default all of its own, and put the result in or beside what is there.

    Every other household keeps its id, attributes and persons. New ones get ids above all that are in use, and those
    of the existing columns that the sample has. Targets of areas that reach beyond the zones are not used.
    """
    if mode not in ("replace", "add"):
        raise InputError(f"the mode must be replace or add, not {mode!r}.")
    residents, local = Residents.of(existing), problem if zones is None else within(problem, zones)
    inside = residents._zone(local) >= 0
    return residents._changed(inside & (mode == "replace"), as_residents(local.solve(method).round(seed=seed)))


def as_residents(population: Population) -> Residents:
    """With the sample's ids under their own name too, which is how other tools keep them."""
    own = population.fit._compiled.sample.id
    tables = [
        t if t is None or own is None or own in t else t.assign(**{own: t["seed_household_id"]})
        for t in (population.households, population.persons)
    ]
    return Residents(*tables)  # type: ignore[arg-type]


def within(problem: Problem, zones: Sequence[Any]) -> Problem:
    """The problem in some of its smallest zones."""
    geography = problem.geography
    if geography is None:
        raise InputError("to choose zones, the problem needs a geography.")
    every, smallest = geography.zones, geography.levels[-1]
    chosen = labels.match(list(zones), every[smallest])
    if (chosen < 0).any() or not len(chosen):
        raise InputError(
            f"there is no {smallest} {labels.some(np.array(zones, object)[chosen < 0])}. "
            f"Choose from {labels.some(every[smallest])}."
        )
    outside, targets = every.drop(index=chosen), []
    for target in problem.targets:
        if target.level is None:
            targets += [target] * outside.empty
            continue
        beyond = labels.column(outside, target.level).unique()
        tables = {"values": target.cells} | {
            key: target.replace(values=own).cells
            for key in ("importance", "standard_error")
            if np.ndim(own := getattr(target, key))
        }
        kept = {key: table[labels.match(table.index.get_level_values(0), beyond) < 0] for key, table in tables.items()}
        targets += [target.replace(**kept)] if len(kept["values"]) else []
    crosswalk: pd.DataFrame = geography._crosswalk
    crosswalk = crosswalk[
        labels.match(labels.column(crosswalk, smallest), every[smallest].take(np.unique(chosen))) >= 0
    ]
    return problem.replace(
        geography=Geography(crosswalk, geography.levels, seed_level=geography.seed_level), targets=targets
    )
