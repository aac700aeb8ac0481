"""Settle all that a run of a project will solve, and refuse all that it would, before anything is solved."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.compile.compiler import compiled_of
from popopt.compile.plain import require_totals
from popopt.errors import Findings, no_effect
from popopt.forecast.adjustment import NO_RECORDS, placed, unbounded
from popopt.forecast.enumeration import model_table, modelled
from popopt.forecast.evolution import nobody_of
from popopt.forecast.exchange import zones_of
from popopt.forecast.scenarios import grown_sample
from popopt.formats.contents import Contents, Demand, Future, LocalChange, Scenario
from popopt.model.bounds import Bounds
from popopt.output import layout
from popopt.output.options import Output
from popopt.project.job import Job
from popopt.rounding.pipeline import require_roundable
from popopt.synthesis.checks.warnings import warnings_of
from popopt.synthesis.problem import Problem, faults_of
from popopt.synthesis.settings import NO_ROUNDING, Settings
from popopt.synthesis.solving import Plan, require_writable


@dataclass(frozen=True, eq=False)
class Plans:
    base: Plan
    scenarios: dict[str, Plan]  # by name
    synthesised: dict[str, Plan]  # the local changes that add or replace
    adjusted: dict[str, Problem]  # the other local changes, prepared


def plan_run(contents: Contents, job: Job) -> Plans:
    """Gives the job all warnings, and raises on all errors together."""
    settings, future, findings = job.settings, contents.future, Findings()
    job.warn(job.source.warnings)
    with findings.collect():
        job.warn(settings.validate())
    with findings.collect():
        problem = settings.lending(contents.problem)
        job.warn(warnings_of(problem))
        job.warn(settings.output.check(compiled_of(problem), settings.is_whole or _needs_whole(future)))
        if settings.is_whole:
            job.warn(settings.output.numbers_as_text(compiled_of(problem)))
    findings.raise_errors()

    base = _plan(settings, contents.problem, job, "")
    if not settings.is_whole and _needs_whole(future):
        require_roundable(base.compiled)
    plans = Plans(base, {}, {}, {})
    for scenario in future.scenarios:
        with findings.collect(subject := f"scenario {scenario.name}"):
            plans.scenarios[scenario.name] = _plan(
                settings_for(scenario, contents, settings), scenario.problem, job, subject
            )
            grown_sample(scenario.problem.sample, scenario.grow)
    for demand in future.demand:
        with findings.collect(f"demand {demand.name}"):
            _try_demand(demand, base.compiled)
            job.warn(_withheld_level(demand, base.compiled, settings.output), f"demand {demand.name}")
    for change in future.repopulate:
        with findings.collect(f"local change {change.name}"):
            _plan_local_change(change, plans, job)
    if (course := future.evolution) is not None:
        with findings.collect("evolution"):
            job.warn(course.rehearse(nobody_of(base.compiled)))
    findings.raise_errors()
    job.warn(_unused(settings, future))
    return plans


def settings_for(scenario: Scenario, contents: Contents, settings: Settings) -> Settings:
    """One that stands by itself says whether it is rounded, unless the run names another rounding."""
    if scenario.is_whole is None:
        return settings
    settings = replace(settings, start=None)
    if settings.rounding != contents.settings.rounding:
        return settings
    return settings.made_whole() if scenario.is_whole else replace(settings, rounding=NO_ROUNDING)


def _needs_whole(future: Future) -> bool:
    return bool(future.repopulate or future.evolution)


def _plan(settings: Settings, problem: Problem, job: Job, subject: str) -> Plan:
    plan = settings.plan(problem)
    job.warn(plan.warnings, subject)
    if settings.is_whole:
        require_roundable(plan.compiled)
    if settings.output.model is not None:
        require_writable(plan)
    return plan


def _try_demand(demand: Demand, compiled: Compiled) -> None:
    """On each record that the weights will use. Which the whole households will use is not known yet."""
    for block in compiled.blocks:
        records = block.members[:0] if demand.is_whole else block.members
        table, _ = model_table(compiled, np.full(len(records), block.zones[0]), records, demand.of)
        modelled(demand.model, table)
        if demand.level is not None:
            labels.column_name(table, demand.level)


def _withheld_level(demand: Demand, compiled: Compiled, output: Output) -> Iterator[str]:
    for of in layout.tables_of(compiled):
        withheld = layout.withheld(compiled, of, output.columns(of, compiled.sample))
        if demand.level is not None and labels.find_column(set(withheld), demand.level) is not None:
            yield f"`output` withholds {demand.level}, but as the `level` its values are written to demand.csv."


def _plan_local_change(change: LocalChange, plans: Plans, job: Job) -> None:
    settings, subject = job.settings, f"local change {change.name}"
    if change.mode != "adjust":
        plans.synthesised[change.name] = _plan(settings.made_whole(), change.problem, job, subject)
        if change.existing is not None:
            zones_of(change.existing, change.problem)
        return
    problem = plans.adjusted[change.name] = settings.prepared(change.problem)
    require_totals(problem, "the mode adjust")
    searched = unbounded(problem)
    job.warn(faults_of(searched), subject)
    if change.existing is not None:
        present = placed(change.existing, searched)
        if (present.zone < 0).all():
            job.warn(["none of its households lives in a zone that it has targets for, so all are new."], subject)
        if problem.bounds != Bounds() and (present.record < 0).all():
            job.warn([NO_RECORDS], subject)
    is_set = {
        "borrow": problem.borrow,
        "pool": bool(problem.pool),
        "method": settings.method not in (None, "entropy", "reconciled"),
        "solver": bool(settings.solver_arguments),
        "rounding": settings.made_whole().rounding is not None,
    }
    if unused := [name for name in is_set if is_set[name]]:
        job.warn([no_effect(unused, "the mode adjust has a search of its own")], subject)


def _unused(settings: Settings, future: Future) -> Iterator[str]:
    if _needs_whole(future):
        if not settings.is_whole:
            yield "local changes and evolution need whole households, so the base was rounded for them."
        if settings.output.populationsim_names:
            yield "`populationsim_names` has no effect on local changes and evolution, which keep popopt's names."
    elif not settings.is_whole and settings.seed != 0:
        yield no_effect(["seed"], "weights involve no chance")
    for demand in future.demand:
        if demand.is_whole and not settings.is_whole:
            reason = "the rounding is none, so the fractional weights are used"
            yield f"demand {demand.name}: " + no_effect(["weights: whole"], reason)
