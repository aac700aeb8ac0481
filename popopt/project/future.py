"""Run a project's demand models, local changes and evolution, after its base and its scenarios."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from popopt import forecast
from popopt.forecast.repopulation import put_in
from popopt.formats.contents import Demand, Future, LocalChange
from popopt.model.residents import Residents
from popopt.project.checking import Plans
from popopt.project.future_output import demand_section, evolution_section, local_changes_section, scenarios_section
from popopt.project.job import Job
from popopt.project.result import Result, main_part
from popopt.report.page import Section
from popopt.synthesis.fit import Fit
from popopt.synthesis.settings import Settings


def run_future(
    future: Future, plans: Plans, result: Result, settings: Settings, job: Job
) -> tuple[Result, list[Section]]:
    """Also returns the sections to add to the report. The text of each is a line of the summary."""
    sections = []
    if future.scenarios:
        sections.append(scenarios_section(result))
    if future.demand:
        demand = _demand(future.demand, {"base": result, **result.scenarios})
        result = replace(result, demand=demand)
        sections.append(demand_section(demand))
    if not (future.repopulate or future.evolution):
        return result, sections

    settings = settings.made_whole()
    population = settings.round(result.fit) if result.population is None else result.population
    job.warn(population.warnings)
    if future.repopulate:
        before = {own.name: own.existing or forecast.Residents.of(population) for own in future.repopulate}
        after = {own.name: _changed(own, before[own.name], plans, settings, job) for own in future.repopulate}
        result = replace(result, repopulated=after)
        sections.append(local_changes_section(future.repopulate, before, after))
    if (course := future.evolution) is not None:
        prepared = {own.year: plans.scenarios[own.name].problem for own in future.scenarios if own.year is not None}
        evolution = course.aligned_to(prepared).run(population, settings.seed)
        job.warn(evolution.warnings)
        result = replace(result, evolution=evolution)
        sections.append(evolution_section(evolution))
    return result, sections


def _demand(models: Sequence[Demand], results: Mapping[str, Result]) -> pd.DataFrame:
    parts = [
        demand_table(own, name, main_part(result) if own.is_whole else result.fit, own.level)
        for own in models
        for name, result in results.items()
    ]
    return pd.concat(parts, ignore_index=True)


def demand_table(demand: Demand, scenario: str, of: Fit | Residents, level: str | None) -> pd.DataFrame:
    """Its rows of demand.csv."""
    wide = forecast.demand(of, demand.model, of=demand.of, level=level).rename_axis(index="zone", columns="alternative")
    long = wide.stack(future_stack=True).reset_index(name="demand").astype({"zone": str, "alternative": str})
    return long.assign(model=demand.name, scenario=scenario)[["model", "scenario", "zone", "alternative", "demand"]]


def _changed(change: LocalChange, before: Residents, plans: Plans, settings: Settings, job: Job) -> Residents:
    if change.mode == "adjust":
        return forecast.adjust(before, plans.adjusted[change.name], seed=settings.seed)
    # The run's own start is a fit of other zones.
    new = settings.round(replace(settings, start=None).solve(plans.synthesised[change.name]))
    job.warn(new.fit.warnings + new.warnings, f"local change {change.name}")
    return put_in(before, new, change.mode)
