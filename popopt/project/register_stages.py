"""The stages of a register project, from its checks to its households."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from popopt import forecast, labels, register
from popopt.column_names import HOUSEHOLD_ID, PERSON_ID, WEIGHT
from popopt.errors import Findings, InputError, no_effect
from popopt.evaluate.noise import Noise, noise_of, require_quantities
from popopt.formats.contents import RegisterContents
from popopt.model.expression import Expression, Scope
from popopt.model.residents import Residents, rows_of, weights_in
from popopt.project.job import Job
from popopt.register.frames import dimensions
from popopt.register.households import Households, with_roles, zone_columns
from popopt.register.master import Master, checked, zone_totals_of
from popopt.register.questions import needed_columns, warnings_of
from popopt.register.tables import description_of

_OF_WHOLE_PERSONS = {"matching": register.match_households, "drawing": register.draw_households}


@dataclass(frozen=True, eq=False)
class Made:
    """What chance makes of a master table."""

    persons: pd.DataFrame
    formed: Households | None
    notes: tuple[str, ...] = ()

    @property
    def residents(self) -> Residents:
        """Where no households are formed, each person stands alone."""
        if self.formed is not None:
            return self.formed
        persons = self.persons.assign(**{HOUSEHOLD_ID: self.persons[PERSON_ID]})
        return Residents(persons[[HOUSEHOLD_ID]], persons)


def checked_targets(contents: RegisterContents, job: Job) -> tuple[list[pd.DataFrame], Residents]:
    """The targets under the income scenario, once all that can be checked has been; and the population's columns."""
    settings, income = job.settings, contents.income_scenario
    job.warn([*job.source.warnings, *settings.validate()])
    targets = []
    for target in contents.targets:
        if income is not None and labels.find_column(target, income["column"]) is not None:
            target = register.shift_incomes(target, **income, seed=settings.seed)
        targets.append(target)
    table, _, zones = checked(contents.start, targets, contents.zones)
    if contents.zone_totals is not None:
        zone_totals_of(contents.zone_totals, zones)
    if contents.tables is not None:
        needed_columns(contents.tables, table)
        job.warn(warnings_of(contents.tables, table))
        description_of(contents.tables).lives_in_couple(table)
        zone_columns(list(zones), table)
        if contents.formation != "sampling" and not settings.is_whole:
            done = "matched" if contents.formation == "matching" else "drawn"
            job.warn([f"the persons are fractional, so households are sampled and not {done}."])
    elif income is None and not settings.is_whole and settings.seed != 0:
        job.warn([no_effect(["seed"], "fractional persons involve no chance")])
    if settings.workers > 1:
        job.warn([no_effect(["workers"], "a register project runs on one thread")])
    nobody = _nobody(contents, table, zones, settings.is_whole)
    _rehearse(contents, nobody, job)
    return targets, nobody


def _nobody(contents: RegisterContents, table: pd.DataFrame, zones: pd.DataFrame, is_whole: bool) -> Residents:
    none = np.zeros(0, int)
    persons = table[dimensions(table)].head(0).assign(**{PERSON_ID: none})
    if not is_whole or (contents.tables is not None and contents.formation == "sampling"):
        persons = persons.assign(**{WEIGHT: np.ones(0)})
    if contents.tables is None:
        return Made(persons, None).residents
    return Households(with_roles(persons, none, none, none), persons, (*zones, *contents.tables.shared), zones=zones)


def _rehearse(contents: RegisterContents, nobody: Residents, job: Job) -> None:
    findings, future = Findings(), contents.future
    for own in future.demand:
        with findings.collect(f"demand {own.name}"):
            forecast.demand(nobody, own.model, of=own.of, level=own.level)
    if future.evolution is not None:
        with findings.collect("evolution"):
            job.warn(future.evolution.rehearse(nobody))
    findings.raise_errors()


def fitted_master(contents: RegisterContents, targets: list[pd.DataFrame]) -> Master:
    master = register.fit_master(contents.start, targets, contents.zones)
    return master if contents.zone_totals is None else master.with_zone_totals(contents.zone_totals, contents.variant)


def make(master: Master, contents: RegisterContents, job: Job, seed: int) -> Made:
    """Only whole persons can be matched or drawn, so fractional ones are sampled."""
    is_whole, zones, how = job.settings.is_whole, list(master.zones), contents.formation
    with job.stage("round"):
        persons = register.enumerate_persons(master, whole=is_whole, seed=seed)
    if contents.tables is None:
        return Made(persons, None)
    with job.stage("households"):
        if is_whole and how in _OF_WHOLE_PERSONS:
            formed = _OF_WHOLE_PERSONS[how](persons, contents.tables, zones, seed=seed)
        else:
            sampled = register.sample_households(persons, contents.tables, zones, seed=seed)
            formed, how = register.rescale(sampled, master.targets), "sampling and rescaling"
    notes = [f"{len(formed.households):,} households were formed by {how}."]
    notes += [warning[0].upper() + warning[1:] for warning in formed.warnings if warning not in job.warnings]
    for reason, count in formed.unmatched["reason"].value_counts().items():
        notes.append(f"{labels.counted(count, 'person')}: {reason} (unmatched.csv).")
    return Made(formed.persons, formed, tuple(notes))


def noise(contents: RegisterContents, job: Job, quantities: Mapping[str, str], of: str, replicates: int) -> Noise:
    """Of enumeration and household formation with successive seeds, from one master table."""
    require_quantities(quantities, of, replicates)
    if contents.tables is None and (of == "households" or not job.settings.is_whole):
        raise InputError("the project forms no households, so noise is only that of whole persons. Give `of` persons.")
    targets, nobody = checked_targets(contents, job)
    expressions = {name: Expression(text) for name, text in quantities.items()}
    for expression in expressions.values():
        expression.values(Scope.of(rows_of(nobody, of)))
    master = fitted_master(contents, targets)
    known = master.zones.iloc[:, -1]
    sums = {name: np.zeros((replicates, len(known))) for name in quantities}
    for replicate in range(replicates):
        residents = make(master, contents, job, job.settings.seed + replicate).residents
        table, weights = rows_of(residents, of), weights_in(residents, of)
        zone = labels.match(table[known.name], known)
        for name, expression in expressions.items():
            amounts = weights * np.nan_to_num(expression.values(Scope.of(table)))
            sums[name][replicate] = np.bincount(zone, amounts, len(known))
    return noise_of(sums, master.zones)
