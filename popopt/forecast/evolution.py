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
from popopt.errors import InfeasibleError, InputError, no_effect
from popopt.forecast.adjustment import NO_RECORDS, migration, records_of
from popopt.forecast.links import Links, link
from popopt.forecast.orphans import settle
from popopt.forecast.places import Places
from popopt.forecast.steps import Step
from popopt.forecast.world import World
from popopt.model.bounds import Bounds
from popopt.model.residents import Residents, is_weighted, people_of
from popopt.output import layout
from popopt.output.layout import Rows
from popopt.synthesis.population import Population
from popopt.synthesis.problem import Problem

FLOWS = ("births", "arrivals", "deaths", "departures")


@dataclass(frozen=True, eq=False, kw_only=True)
class Align(Step):
    """In each year that has a problem, meet its targets by little migration, within its bounds (see `adjust`).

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
        residents, zones = world.residents(), compiled_of(problem).zones
        if problem.bounds != Bounds() and (records_of(residents, problem) < 0).all():
            world.warn(NO_RECORDS)
        try:
            change = migration(residents, problem, picked, random)
        except InfeasibleError as error:
            hint = "" if picked.all() else " Or let `where` and `rate` pick more households."
            raise InfeasibleError(f"step {self.name!r} in {world.year}: {error}{hint}") from None
        levels = [name for name in zones if labels.find_column(world.households, name)]
        homes = world.arrive(change.source, f"{self.name}: arrival")
        world.assign("households", homes, {name: zones[name].take(change.zone).array for name in levels})
        world.remove_persons(world.members(np.flatnonzero(change.is_leaving)), "departures", f"{self.name}: departure")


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
    warnings: tuple[str, ...] = ()


def evolve(
    population: Residents,
    steps: Sequence[Step],
    years: Sequence[int],
    *,
    adult: str = "age >= 18",
    levels: Sequence[str] | None = None,
    keep: Sequence[int] = (),
    seed: int = 0,
    links: Links | None = None,
) -> Evolution:
    """Apply the steps, in order, in each of the years.

    Persons have a ``mother_id``, ``father_id`` and ``partner_id``, which start as ``links`` says and follow all events.
    A parent's id stays after a death or departure. After each step, children left with no ``adult`` move to kin, or
    else to another household of their zone, and empty households are dissolved. ``levels`` are the household columns of
    place, the smallest last; by default those of the population's ``zones``. Each step has its own random stream in
    each year, by its name.
    """
    if odd := [step for step in steps if not isinstance(step, Step)]:
        raise InputError(f"{odd[0]!r} is no step. A function of your own goes into forecast.Custom.")
    names, years = [step.name for step in steps], list(years)
    if len(set(names)) < len(names) or not years:
        raise InputError("evolution needs one or more years, and a name of its own for each step.")
    residents = Residents.of(population)
    world, accounts, kept = World(residents, adult, Places.of(residents, levels), years[0]), [], {}
    has_own_ids = residents.person_id in people_of(residents) and not isinstance(population, Population)
    link(world, links or Links(), has_own_ids)
    if is_weighted(residents):
        world.warn("the population has weights. Rows keep theirs, and the steps and accounts count each row once.")
    settle(world, np.random.default_rng(labels.stream(seed)))
    for world.year in years:
        start = len(world.persons)
        world.flows.clear()
        for step in steps:
            _take(step, world, np.random.default_rng(labels.stream(seed, world.year, step.name)))
        accounts.append(
            (world.year, start, *(world.flows[flow] for flow in FLOWS), len(world.persons), len(world.households))
        )
        if world.year in keep:
            kept[world.year] = world.residents()
    table = pd.DataFrame(accounts, columns=["year", "persons_at_start", *FLOWS, "persons_at_end", "households"])
    wages = pd.concat(world.wages, ignore_index=True) if world.wages else pd.DataFrame()
    if warning := world.places.misplaced(world.households):
        world.warn(warning)
    return Evolution(
        world.residents(), kept, table, _events(world), wages, (*world.warnings, *_unused(steps, years, keep))
    )


def _take(step: Step, world: World, random: np.random.Generator) -> None:
    world.step = step.name
    try:
        step._apply(world, random)
        settle(world, random)
    except InputError as error:
        raise InputError(f"step {step.name!r} in {world.year}: {error}") from None
    world.step = ""


def nobody_of(like: Compiled) -> Residents:
    """With the columns of a problem's population."""
    nobody = np.zeros(0, int)
    own = {"households": {HOUSEHOLD_ID: nobody}, "persons": {PERSON_ID: nobody, HOUSEHOLD_ID: nobody}}
    tables = {of: layout.labelled(like, of, [Rows(own[of], nobody, nobody, nobody)]) for of in layout.tables_of(like)}
    return Residents(tables["households"], tables.get("persons"), weight=None, zones=like.zones)


@dataclass(frozen=True, eq=False)
class Course:
    """The arguments of `evolve`, as a project gives them."""

    steps: Sequence[Step]
    years: range
    adult: str
    keep: Sequence[int]
    links: Links

    def run(self, population: Residents, seed: int) -> Evolution:
        return evolve(population, self.steps, self.years, adult=self.adult, keep=self.keep, seed=seed, links=self.links)

    def aligned_to(self, targets: Mapping[int, Problem]) -> Course:
        steps = [replace(step, targets=targets) if isinstance(step, Align) else step for step in self.steps]
        return replace(self, steps=steps)

    def rehearse(self, nobody: Residents) -> tuple[str, ...]:
        """Run the first year on tables with no rows, which finds every unknown column and unreadable expression.

        Returns the warnings.
        """
        first_year = replace(self.aligned_to({}), years=self.years[:1], keep=())
        return (*first_year.run(nobody, 0).warnings, *_unused(self.steps, self.years, self.keep))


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
