"""Bring a population to new targets by removing and adding as few households as can be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from popopt import highs, labels
from popopt.column_names import SEED_ID
from popopt.compile.arrays import Compiled
from popopt.compile.blocks import distinct_rows
from popopt.compile.compiler import compiled_of
from popopt.compile.recount import incidence_in
from popopt.errors import InfeasibleError, InputError
from popopt.forecast.repopulation import as_residents, within
from popopt.forecast.residents import Residents, exchanged, zones_of
from popopt.model.bounds import Bounds
from popopt.model.sample import Sample
from popopt.output.layout import with_sample_names
from popopt.rounding import goals
from popopt.synthesis.fit import Fit
from popopt.synthesis.population import Population
from popopt.synthesis.problem import Problem

_MISS = 1e3  # the least important unit of miss outweighs this many changed households
_CANDIDATES, _NODES = 300, 50


@dataclass(frozen=True)
class Pool:
    """Households that can arrive, in the zones of their seed area."""

    incidence: np.ndarray
    weight: np.ndarray
    area: np.ndarray


def adjust(
    existing: Population | Residents, problem: Problem, zones: Sequence[Any] | None = None, *, seed: int = 0
) -> Residents:
    """Meet the problem's targets as well as possible, and then with the fewest households removed or added.

    Added households are copies from the problem's sample. All that stay keep their ids and attributes, as do those
    outside ``zones`` (by default the problem's). The population needs the columns that the targets name. Every soft
    target counts by its absolute miss, and bounds and pooling play no part. The count is HiGHS's best within a fixed
    amount of search.
    """
    problem = (problem if zones is None else within(problem, zones)).replace(bounds=Bounds(), pool=None)
    residents, compiled = Residents.of(existing), compiled_of(problem)
    pool = Pool(compiled.incidence, compiled.prior, compiled.area_of_record)
    leaving, record, zone = least_change(problem, *placed(residents, problem), pool, np.random.default_rng(seed))
    added = compiled.zones.take(zone).assign(**{SEED_ID: compiled.sample.ids.take(record)})
    if added.empty:
        return exchanged(residents, leaving, _nobody(residents))
    return exchanged(residents, leaving, as_residents(Fit.from_weights(problem, added).round("arithmetic")))


def _nobody(like: Residents) -> Residents:
    return Residents(like.households.head(0), None if like.persons is None else like.persons.head(0), id=like.id)


def placed(residents: Residents, problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each household's incidence, its zone (or -1), and its rank by id."""
    own = problem.sample
    if residents.households.empty:
        raise InputError("the population has no households. Use repopulate.")
    persons = residents.persons if compiled_of(problem).counts_persons.any() else None
    sample = Sample(
        with_sample_names(residents.households, own.records),
        persons,
        id=residents.id,
        group_quarters=own.group_quarters,
    )
    rank = sample.ids.get_indexer(residents.households[residents.id])
    return incidence_in(problem, sample)[rank], zones_of(residents, problem), rank


def least_change(
    problem: Problem,
    incidence: np.ndarray,
    zone: np.ndarray,
    rank: np.ndarray,
    pool: Pool,
    random: np.random.Generator,
    may_leave: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which households leave; and for each that arrives, its row in the pool and its zone. By default any may leave."""
    compiled, cells = compiled_of(problem), compiled_of(problem).cells
    inside = np.flatnonzero(zone >= 0)[np.argsort(rank[zone >= 0])]
    totals = sum(
        np.bincount(compiled.slots[zone[inside], k], column[inside], len(cells)) for k, column in enumerate(incidence.T)
    )
    if may_leave is not None:
        inside = inside[may_leave[inside]]
    first, kind = distinct_rows(zone[inside], incidence[inside])
    usable = np.flatnonzero((pool.weight > 0) & (pool.area >= 0))
    example, offered = distinct_rows(pool.area[usable], pool.incidence[usable])
    offers = pd.DataFrame({"area": pool.area[usable[example]], "kind": np.arange(len(example))})
    offers = offers.merge(pd.DataFrame({"area": compiled.area_of_zone, "zone": np.arange(len(compiled.zones))}))
    # One variable for each kind that can leave a zone, and one for each that can arrive in it.
    place = np.append(zone[inside[first]], offers["zone"])
    effect = np.vstack([-incidence[inside[first]], pool.incidence[usable[example]][offers["kind"]]])
    most = np.append(np.bincount(kind, minlength=len(first)), np.full(len(offers), np.inf))
    commonness = np.append(most[: len(first)], np.bincount(offered, pool.weight[usable])[offers["kind"]])
    change, top = np.zeros(len(place), int), compiled.levels[compiled.controls[0].level]
    for own in pd.Series(place).groupby(top.area_of_zone[place]).indices.values():
        change[own] = _solve(compiled, np.asarray(totals), place[own], effect[own], most[own], commonness[own], random)
    totals = totals + np.bincount(compiled.slots[place].ravel(), (effect * change[:, None]).ravel(), len(cells))
    if len(broken := cells.broken(totals)):
        raise InfeasibleError(
            f"no whole households were found that meet {labels.some(map(compiled.describe, broken))}. "
            f"Make these targets soft."
        )

    order = np.lexsort((random.random(len(kind)), kind))
    turn = np.arange(len(kind)) - np.searchsorted(kind[order], kind[order])
    leaving = np.zeros(len(zone), bool)
    leaving[inside[order[turn < change[kind[order]]]]] = True
    arrivals = offers.take(np.repeat(np.arange(len(offers)), change[len(first) :]))
    order, weight = usable[np.argsort(offered, kind="stable")], np.bincount(offered, pool.weight[usable])
    point = (
        np.cumsum(weight)[arrivals["kind"]] - random.uniform(1e-6, 1 - 1e-6, len(arrivals)) * weight[arrivals["kind"]]
    )
    return leaving, order[np.searchsorted(np.cumsum(pool.weight[order]), point)], arrivals["zone"].to_numpy()


def _solve(
    compiled: Compiled,
    totals: np.ndarray,
    place: np.ndarray,
    effect: np.ndarray,
    most: np.ndarray,
    commonness: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """The linear programme, and then the integer one on its support and on some other candidates."""
    variable, control = np.nonzero(effect)
    ids, row = np.unique(compiled.slots[place[variable], control], return_inverse=True)
    cells, matrix = (
        compiled.cells[ids],
        scipy.sparse.csc_array((effect[variable, control].astype(float), (row, variable)), (len(ids), len(place))),
    )
    scale = goals.scales(compiled)[cells.control]
    low, high = (end - totals[ids] for end in goals.declared(cells, scale))
    # Whole households cannot meet a fractional count, and a search for them would not end.
    low, high = (np.where(scale == 1, np.round(end), end) for end in (low, high))
    if not ((low > 0) | (high < 0)).any():
        return np.zeros(len(place), int)
    weight = _MISS * goals.costs(cells, scale)
    # Of equally few changes, prefer common kinds of household, at random.
    cost = 1 + 1e-4 * np.argsort(np.argsort(random.exponential(size=len(place)) / commonness)) / len(place)
    relaxed = highs.run(highs.miss_model(matrix, low, high, weight, 0, most, cost=cost))
    assert relaxed is not None  # no change is always an answer
    x, change = relaxed[: len(place)], np.round(relaxed[: len(place)]).astype(int)
    if np.abs(x - change).max() > 1e-6:
        free = np.flatnonzero((x > 1e-9) | highs.sampled(commonness, _CANDIDATES, random))
        model = highs.miss_model(matrix[:, free], low, high, weight, 0, most[free], True, cost[free])
        found = highs.run(model, change[free], mip_max_nodes=_NODES, mip_rel_gap=0.0, mip_abs_gap=0.9, **highs.QUICK)
        change[free] = change[free] if found is None else np.round(found[: len(free)])
    return change
