"""Evolve a population year by year, by steps in an order that the user sets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import HOUSEHOLD_ID, PERSON_ID
from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.errors import InputError, no_effect
from popopt.forecast.adjustment import Pool, least_change, placed
from popopt.forecast.residents import Residents
from popopt.forecast.steps import Step
from popopt.forecast.world import World
from popopt.output import layout
from popopt.output.layout import Rows
from popopt.synthesis.population import Population
from popopt.synthesis.presentation import outcome_of
from popopt.synthesis.problem import Problem

FLOWS = ("births", "arrivals", "deaths", "departures")


@dataclass(frozen=True, eq=False, kw_only=True)
class Align(Step):
    """In each year that has a problem, meet its targets by the least migration (see `adjust`).

    Households depart whole. Those who arrive are copies of present households of the same seed area. Only those that
    ``where`` and ``rate`` pick may depart or be copied, and in a year in which they pick none, nothing happens.
    """

    targets: Mapping[int, Problem]

    def _apply(self, world: World, random: np.random.Generator) -> None:
        picked = np.ones(len(world.households), bool)
        if not self._is_for_all():
            picked = np.isin(np.arange(len(picked)), self._struck(world, "households", random))
            if not picked.any():
                return
        if (problem := self.targets.get(world.year)) is None:
            return
        compiled = compiled_of(problem)
        incidence, zone, rank = placed(world.residents(), problem)
        pool = Pool(incidence, picked.astype(float), np.where(zone >= 0, compiled.area_of_zone[zone], -1))
        leaving, like, into = least_change(problem, incidence, zone, rank, pool, random, may_leave=picked)
        places = {
            name: compiled.zones[name].take(into).array
            for name in compiled.zones
            if labels.find_column(world.households, name)
        }
        world.assign("households", world.arrive(like, f"{self.name}: arrival"), places)
        world.remove_persons(world.members(np.flatnonzero(leaving)), "departures", f"{self.name}: departure")


@dataclass(frozen=True, eq=False)
class Evolution:
    """The last year's ``residents``, those of the years in ``keep``, and what happened on the way.

    ``accounts`` has each year's persons at the start, births, arrivals, deaths, departures, persons at the end, and
    households. ``events`` has the year, event, person and household of each event. ``wages`` has each market's outcome.
    """

    residents: Residents
    kept: Mapping[int, Residents]
    accounts: pd.DataFrame
    events: pd.DataFrame
    wages: pd.DataFrame
    warnings: tuple[str, ...] = ()  # of the settings that had no effect


def evolve(
    population: Population | Residents,
    steps: Sequence[Step],
    years: Sequence[int],
    *,
    adult: str = "age >= 18",
    levels: Sequence[str] | None = None,
    keep: Sequence[int] = (),
    seed: int = 0,
) -> Evolution:
    """Apply the steps, in order, in each of the years.

    After each step, children left with no ``adult`` move to another household of their zone, and empty households are
    dissolved. ``levels`` are the household columns of place, the smallest last; a `Population` knows its own. Each step
    has its own random stream in each year, by its name.
    """
    names, years = [step.name for step in steps], list(years)
    if len(set(names)) < len(names) or not years:
        raise InputError("evolution needs one or more years, and a name of its own for each step.")
    if levels is None:
        levels = list(outcome_of(population).compiled.zones) if isinstance(population, Population) else []
    residents = Residents.of(population)
    place = [labels.column_name(residents.households, name, "the households") for name in levels]
    world, accounts, kept = World(residents, adult, place, years[0]), [], {}
    world.settle(np.random.default_rng(labels.stream(seed)))
    for world.year in years:
        start = len(world.persons)
        world.flows.clear()
        for step in steps:
            random = np.random.default_rng(labels.stream(seed, world.year, step.name))
            try:
                step._apply(world, random)
                world.settle(random)
            except InputError as error:
                raise InputError(f"step {step.name!r} in {world.year}: {error}") from None
        accounts.append(
            (world.year, start, *(world.flows[flow] for flow in FLOWS), len(world.persons), len(world.households))
        )
        if world.year in keep:
            kept[world.year] = world.residents()
    table = pd.DataFrame(accounts, columns=["year", "persons_at_start", *FLOWS, "persons_at_end", "households"])
    wages = pd.concat(world.wages, ignore_index=True) if world.wages else pd.DataFrame()
    return Evolution(world.residents(), kept, table, _events(world), wages, _unused(steps, years, keep))


def rehearse(
    like: Compiled, steps: Sequence[Step], years: Sequence[int], adult: str, keep: Sequence[int]
) -> tuple[str, ...]:
    """Run the first year on nobody, with the columns of a problem's population. Returns the warnings.

    That finds every unknown column and unreadable expression before the population is made.
    """
    nobody = np.zeros(0, int)
    own = {"households": {HOUSEHOLD_ID: nobody}, "persons": {PERSON_ID: nobody, HOUSEHOLD_ID: nobody}}
    tables = {of: layout.labelled(like, of, [Rows(own[of], nobody, nobody, nobody)]) for of in layout.tables_of(like)}
    without_targets = [replace(step, targets={}) if isinstance(step, Align) else step for step in steps]
    evolve(Residents(**tables), without_targets, years[:1], adult=adult, levels=list(like.zones))
    return _unused(steps, years, keep)


def _unused(steps: Sequence[Step], years: Sequence[int], keep: Sequence[int]) -> tuple[str, ...]:
    warnings = [f"step {step.name!r}: {warning}" for step in steps for warning in step._unused()]
    if outside := [year for year in keep if year not in years]:
        warnings.append(no_effect(["keep"], f"the evolution does not reach {labels.some(outside)}"))
    for step in steps:
        if isinstance(step, Align) and (outside := [year for year in step.targets if year not in years]):
            reason = f"the evolution does not reach {labels.some(outside)}"
            warnings.append(f"the targets to align to by {step.name!r}: their " + no_effect(["year"], reason))
    return tuple(warnings)


def _events(world: World) -> pd.DataFrame:
    years, names, persons, homes = zip(*world.events, (0, "fostered", None, np.zeros(0, int)), strict=True)
    counts, (code, distinct) = [len(ids) for ids in homes], pd.factorize(pd.Index(names))
    person = np.concatenate(
        [np.zeros(count, int) if ids is None else ids for ids, count in zip(persons, counts, strict=True)]
    )
    return pd.DataFrame({
        "year": np.repeat(np.array(years, np.int32), counts),
        "event": pd.Categorical.from_codes(np.repeat(code.astype(np.int16), counts), distinct),
        world.person_id: pd.arrays.IntegerArray(person, np.repeat([ids is None for ids in persons], counts)),
        world.id: np.concatenate(homes),
    })  # fmt: skip
