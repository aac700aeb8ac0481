"""Run a project's scenarios, demand models, local changes and evolution, after its base."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from popopt import forecast
from popopt.evaluate.outcome import Outcome
from popopt.forecast.residents import Residents
from popopt.io.forecast_project import Plan
from popopt.io.project import Project
from popopt.io.writers import write_frame
from popopt.population.population import Population
from popopt.report import charts
from popopt.report.page import Section
from popopt.report.run_page import run_page
from popopt.workflow.synthesis import fit_project, write_outcome

if TYPE_CHECKING:
    from popopt.workflow.run import Job


def run_forecast(project: Project, plan: Plan, base: Outcome, job: Job) -> list[Section]:
    """Returns the sections to add to the base's report. The text of each is a line of the summary."""
    spec, outcomes, sections = plan.spec, {"base": base}, []
    for own in spec.scenarios:
        varied, prefix = (
            replace(project, problem=plan.problems[own.name].replace(borrow=project.problem.borrow)),
            f"scenarios/{own.name}/",
        )
        with job.about(f"scenario {own.name}") as warnings:
            fit = forecast.grow(fit_project(varied, job, prefix, base.fit), own.grow)
            outcomes[own.name] = outcome = write_outcome(varied, fit, job, prefix, project.seed)
        run_page(f"Scenario {own.name}", outcome, warnings).write(job.folder.file(f"{prefix}report.html"))
    if spec.scenarios:
        sections.append(_scenarios(outcomes, job))
    with job.stage("forecast"):
        if spec.demand:
            sections.append(_demand(plan, outcomes, job))
        if spec.repopulate or spec.evolution:
            job.warn(
                ["local changes and evolution need whole households, so the base was rounded for them."]
                * (base.population is None)
            )
            population = base.fit.round(seed=project.seed) if base.population is None else base.population
            sections += [_local_changes(project, plan, population, job)] if spec.repopulate else []
            sections += [_evolution(plan, population, project.seed, job)] if spec.evolution else []
    return sections


def _scenarios(outcomes: dict[str, Outcome], job: Job) -> Section:
    base, *others = outcomes.items()
    parts = [
        forecast.changes(base[1].fit, outcome.fit).rename(columns={"scenario": "total"}).assign(scenario=name)
        for name, outcome in others
    ]
    write_frame(
        job.folder.file("scenarios.csv"), pd.concat(parts)[["scenario", "control", "base", "total", "change"]].round(6)
    )
    table = pd.DataFrame(
        {"Control": parts[0]["control"], "Base": parts[0]["base"]}
        | {f"Change in {part['scenario'][0]}": part["change"] for part in parts}
    )
    said = ", ".join(
        f"{name} ({outcome.household_weights.sum():,.0f} households, {outcome.fit.iterations} iterations)"
        for name, outcome in others
    )
    return Section("What the scenarios change", f"Scenarios, each started from the base: {said}.", table=table.round(1))


def _demand(plan: Plan, outcomes: dict[str, Outcome], job: Job) -> Section:
    parts = []
    for own in plan.spec.demand:
        for name, outcome in outcomes.items():
            result = outcome.fit if own.weights == "fractional" or outcome.population is None else outcome.population
            wide = forecast.demand(result, forecast.logit(own.utilities), of=own.of, level=own.level)
            long = wide.rename_axis(index="zone", columns="alternative").stack().reset_index(name="demand")
            parts.append(long.astype({"zone": "str", "alternative": "str"}).assign(model=own.name, scenario=name))
    table = pd.concat(parts)[["model", "scenario", "zone", "alternative", "demand"]]
    write_frame(job.folder.file("demand.csv"), table)
    totals = table.pivot_table("demand", ["model", "alternative"], "scenario", "sum", sort=False).round().reset_index()
    return Section(
        "Demand", "Demand by sample enumeration is in demand.csv, by zone.", table=totals.rename(columns=str.capitalize)
    )


def _write(residents: Residents, prefix: str, job: Job) -> None:
    for name in ("households", "persons"):
        if (table := getattr(residents, name)) is not None:
            write_frame(job.folder.file(f"{prefix}{name}.{job.request.format}"), table)


def _local_changes(project: Project, plan: Plan, population: Population, job: Job) -> Section:
    rows = []
    for own in plan.spec.repopulate:
        before, problem = plan.existing.get(own.name) or Residents.of(population), plan.problems[own.name]
        if own.mode == "adjust":
            after = forecast.adjust(before, problem, own.zones, seed=project.seed)
        else:
            after = forecast.repopulate(
                before, problem, own.zones, mode=own.mode, method=project.method, seed=project.seed
            )
        _write(after, f"repopulate/{own.name}/", job)
        kept = int(after.households[after.id].isin(before.households[before.id]).sum())
        rows.append((own.name, own.mode, kept, len(before.households) - kept, len(after.households) - kept))
    text = (
        "Local changes: "
        + ", ".join(f"{name} ({removed:,} households removed, {added:,} added)" for name, _, _, removed, added in rows)
        + "."
    )
    return Section(
        "Local changes",
        text,
        table=pd.DataFrame(rows, columns=["Change", "Mode", "Households kept", "Removed", "Added"]),
    )


def _evolution(plan: Plan, population: Population, seed: int, job: Job) -> Section:
    spec = plan.spec.evolution
    assert spec is not None
    result = forecast.evolve(
        population, plan.steps, range(spec.first_year, spec.last_year + 1), adult=spec.adult, keep=spec.keep, seed=seed
    )
    for year, residents in {**result.kept, spec.last_year: result.residents}.items():
        _write(residents, f"evolution/{year}/", job)
    write_frame(job.folder.file(f"evolution/events.{job.request.format}"), result.events)
    for name, table in {"accounts": result.accounts, "wages": result.wages}.items():
        if len(table):
            write_frame(job.folder.file(f"evolution/{name}.csv"), table)
    accounts, events = result.accounts, result.events["event"].value_counts()
    text = (
        f"Evolved from {accounts['persons_at_start'].iloc[0]:,} persons to "
        f"{accounts['persons_at_end'].iloc[-1]:,} at the end of {spec.last_year}, with {len(result.events):,} events."
    )
    table = accounts.astype({"year": "str"}).rename(columns=lambda name: name.replace("_", " ").capitalize())
    return Section("Evolution", text, {"Events in all years": charts.bars(list(events.index), events, "Events")}, table)
