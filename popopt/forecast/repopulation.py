"""Add or replace the households of some zones."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.compiler import compiled_of
from popopt.errors import InputError
from popopt.forecast.exchange import as_residents, exchanged, zones_of
from popopt.model.geography import Geography, part_of
from popopt.model.residents import Residents
from popopt.model.target import BESIDE_VALUES
from popopt.synthesis.population import Population
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import Settings, settings_or_default


def repopulate(
    existing: Residents,
    problem: Problem,
    zones: Sequence[Any] | None = None,
    *,
    mode: Literal["replace", "add"] = "replace",
    method: str | None = None,
    seed: int = 0,
    settings: Settings | None = None,
) -> Residents:
    """Synthesise the problem in some zones, and put the result in or beside what is there.

    By default those are the zones that it has a total of households for, or, if it has none, any target. Every other
    household keeps its id, attributes and persons. New ones get ids above all that are in use, and those
    of the existing columns that the sample has. Targets of areas that reach beyond the zones are not used.
    ``settings`` are a project's, and give the preparation, the method, the solver and the rounder.
    """
    if mode not in ("replace", "add"):
        raise InputError(f"the mode must be replace or add, not {mode!r}.")
    settings = settings_or_default(settings).made_whole().replace(method=method, seed=seed)
    zones = zones_to_fill(problem, zones)
    local = problem if zones is None else within(problem, zones)
    return put_in(Residents.of(existing), settings.round(settings.solve(local)), mode)


def put_in(residents: Residents, new: Population, mode: str) -> Residents:
    """The residents with a new population added, or in place of those who live in its zones."""
    assert new.fit.problem is not None
    inside = zones_of(residents, new.fit.problem) >= 0
    return exchanged(residents, inside & (mode == "replace"), as_residents(new))


def has_target(problem: Problem, names: Collection[str] | None = None) -> np.ndarray:
    """(zones,) whether any target, or one of those named, has a value for the zone or for an area that it lies in."""
    compiled = compiled_of(problem)
    is_named = [names is None or problem.targets[control.target].name in names for control in compiled.controls]
    return compiled.cells.specified[compiled.slots[:, is_named]].any(axis=1)


def has_total(problem: Problem) -> np.ndarray:
    """As `has_target`, for the targets that count every household."""
    compiled = compiled_of(problem)
    households = compiled.incidence[~compiled.sample.is_group_quarters]
    is_total = (households == 1).all(axis=0) & compiled.is_total & ~compiled.counts_persons
    return compiled.cells.specified[compiled.slots[:, is_total]].any(axis=1)


def zones_to_fill(
    problem: Problem, zones: Sequence[Any] | None, names: Collection[str] | None = None
) -> list[Any] | None:
    """Those asked for, or those that the problem and one of the named targets have values for. None is all."""
    if problem.geography is None:
        return None if zones is None else list(zones)
    if zones is not None:
        problem = within(problem, zones)
    known = compiled_of(problem).zones.iloc[:, -1]
    is_filled = has_target(problem, names if zones is None else None)
    if zones is None and (is_totalled := has_total(problem)).any():
        is_filled &= is_totalled
    if not is_filled.any() or (zones is not None and not is_filled.all()):
        raise InputError(
            f"no target says how many live in {known.name} {labels.some(known[~is_filled])}. "
            "Give them a total, or leave them out of `zones`."
        )
    return None if zones is None and is_filled.all() else known[is_filled].tolist()


def within(problem: Problem, zones: Sequence[Any]) -> Problem:
    """The problem in some of its smallest zones, without the targets of areas that reach beyond them."""
    inside, outside = _split(problem, zones)
    targets = []
    for target in problem.targets:
        if target.level is None:
            if outside.empty:
                targets.append(target)
            continue
        beyond = labels.column(outside, target.level).unique()
        tables = {"values": target.cells}
        for key in BESIDE_VALUES:
            if np.ndim(getattr(target, key)):
                tables[key] = target.replace(values=getattr(target, key)).cells
        kept = {key: table[labels.match(table.index.get_level_values(0), beyond) < 0] for key, table in tables.items()}
        if len(kept["values"]):
            targets.append(target.replace(**kept))
    if not targets:
        raise InputError("every target is of an area that reaches beyond the chosen zones. Choose whole areas.")
    return problem.replace(geography=inside, targets=targets)


def reaching_beyond(problem: Problem, zones: Sequence[Any]) -> list[str]:
    """The targets that `within` leaves out for some of these zones."""
    inside, outside = _split(problem, zones)

    def is_cut(level: str | None) -> bool:
        if level is None:
            return not outside.empty
        return bool(labels.column(outside, level).isin(labels.column(inside.zones, level)).any())

    return [target.name for target in problem.targets if is_cut(target.level)]


def _split(problem: Problem, zones: Sequence[Any]) -> tuple[Geography, pd.DataFrame]:
    """The geography of the zones, and the table of all others."""
    if problem.geography is None:
        raise InputError("to choose zones, the problem needs a geography.")
    inside, every = part_of(problem.geography, zones), problem.geography.zones
    smallest = inside.levels[-1]
    return inside, every[~every[smallest].isin(inside.zones[smallest])]
