"""Run all the stages of a register project."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from popopt import labels, register
from popopt.column_names import WEIGHT
from popopt.errors import InputError, no_effect, with_warnings
from popopt.files.output_folder import OutputFolder
from popopt.files.writers import write_frame
from popopt.formats.contents import RegisterContents, Source
from popopt.output.options import Output
from popopt.output.tables import file_names
from popopt.project.job import Job, Warn
from popopt.register.frames import PERSONS, dimensions
from popopt.register.households import Households, HouseholdTables, conditional, lives_in_couple, zone_columns
from popopt.register.master import Master, checked, compared, zone_totals_of
from popopt.report.register_page import register_page, verdict
from popopt.runner import Progress
from popopt.synthesis.settings import NO_ROUNDING, Settings

_OVERRIDES = ("seed", "format", "rounding", "workers")


@dataclass(frozen=True, eq=False, repr=False)
class RegisterResult:
    """``residuals`` is fit.csv. ``households`` and ``unmatched`` are None where the project forms no households."""

    master: Master
    persons: pd.DataFrame
    households: pd.DataFrame | None
    unmatched: pd.DataFrame | None
    residuals: pd.DataFrame
    warnings: tuple[str, ...]
    _lines: tuple[str, ...]

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """The lines that `popopt run` prints."""
        return "\n".join(self._lines)


@dataclass(frozen=True, eq=False, repr=False)
class RegisterProject:
    """What `load_register_project` returns."""

    _contents: RegisterContents
    _source: Source

    def __repr__(self) -> str:
        return f"Register project {self._source.name!r}: {self.describe()}"

    def describe(self) -> str:
        """Its size, in words."""
        start, zones, targets = self._contents.start, self._contents.zones, self._contents.targets
        return f"{len(start):,} starting cells, {len(zones):,} zones and {sum(map(len, targets)):,} target cells"

    def check(self, **overrides: Any) -> tuple[str, ...]:
        """All warnings. Raises on all that `run` would refuse."""
        job = self._job(overrides)
        with with_warnings(job.warnings):
            _checked_targets(self._contents, job)
        return tuple(job.warnings)

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        progress: Progress | None = None,
        warn: Warn | None = None,
        **overrides: Any,
    ) -> RegisterResult:
        """As `Project.run`. The overrides are ``seed``, ``format``, and a ``rounding`` of none or balanced."""
        job, contents = self._job(overrides, progress, warn), self._contents
        with with_warnings(job.warnings):
            if out is None:
                return _compute(contents, job)
            with OutputFolder(Path(out), "run", file_names(job.settings.output, whole=True)) as folder:
                result = _compute(contents, job)
                _write(result, contents, job, folder)
            return result

    def _job(self, overrides: Mapping[str, Any], progress: Progress | None = None, warn: Warn | None = None) -> Job:
        settings = self._contents.settings.replace(**overrides)
        plain = Settings().record()
        unused = [name for name, value in settings.record().items() if name not in _OVERRIDES and value != plain[name]]
        output = asdict(settings.output)
        unused += [name for name, value in asdict(Output()).items() if name != "format" and output[name] != value]
        if settings.rounding not in (None, NO_ROUNDING, "balanced"):
            unused.append("rounding")
        if unused:
            raise InputError(
                f"a register project cannot take the {labels.some(dict.fromkeys(unused))} given. "
                "It takes a seed, a format, and the rounding none or balanced."
            )
        return Job(self._source, settings, progress, warn)


def _checked_targets(contents: RegisterContents, job: Job) -> list[pd.DataFrame]:
    """The targets under the income scenario, once all that can be checked has been."""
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
        for name in ("adult", "spouse", "children", "child"):
            conditional(contents.tables, name, table)
        lives_in_couple(contents.tables, table)
        zone_columns(list(zones), table)
        if contents.formation == "matching" and not settings.is_whole:
            job.warn(["the persons are fractional, so households are sampled and not matched."])
    elif income is None and not settings.is_whole and settings.seed != 0:
        job.warn([no_effect(["seed"], "fractional persons involve no chance")])
    if settings.workers > 1:
        job.warn([no_effect(["workers"], "a register project runs on one thread")])
    return targets


def _compute(contents: RegisterContents, job: Job) -> RegisterResult:
    with job.stage("check"):
        targets = _checked_targets(contents, job)
    with job.settings.running() as settings:
        with job.stage("solve"):
            master = register.fit_master(contents.start, targets, contents.zones)
            if contents.zone_totals is not None:
                master = master.with_zone_totals(contents.zone_totals, contents.variant)
        with job.stage("round"):
            persons = register.enumerate_persons(master, whole=settings.is_whole, seed=settings.seed)
        notes = [
            f"Harmonising changed {len(master.changes):,} target cells (changes.csv).",
            f"The starting table lacked {len(master.aligned):,} positive target cells (aligned.csv).",
        ]
        households = unmatched = None
        if contents.tables is not None:
            with job.stage("households"):
                formed, how = _formed(persons, master, contents.tables, contents.formation, settings)
            persons, households, unmatched = formed.persons, formed.households, formed.unmatched
            notes.append(f"{len(households):,} households were formed by {how}.")
            for reason, count in unmatched["reason"].value_counts().items():
                notes.append(f"{labels.counted(count, 'person')}: {reason} (unmatched.csv).")
    counted = persons[dimensions(master.table)].assign(**{PERSONS: persons.get(WEIGHT, 1.0)})
    fit = compared(master, fitted=master.table, result=counted).round(6)
    made = f"Made {_total(persons):,.0f} persons in {len(master.zones):,} zones ({master.status}). {verdict(fit)}"
    return RegisterResult(master, persons, households, unmatched, fit, tuple(job.warnings), (made, *notes))


def _formed(
    persons: pd.DataFrame, master: Master, tables: HouseholdTables, formation: str, settings: Settings
) -> tuple[Households, str]:
    """Only whole persons can be matched, so fractional ones are sampled."""
    zones = list(master.zones)
    if formation == "matching" and settings.is_whole:
        return register.match_households(persons, tables, zones, seed=settings.seed), "matching"
    sampled = register.sample_households(persons, tables, zones, seed=settings.seed)
    return register.rescale(sampled, master.targets), "sampling and rescaling"


def _total(persons: pd.DataFrame) -> float:
    return float(persons[WEIGHT].sum() if WEIGHT in persons else len(persons))


def _write(result: RegisterResult, contents: RegisterContents, job: Job, folder: OutputFolder) -> None:
    master, fit, settings = result.master, result.residuals, job.settings
    large = {"master_table": master.table, "households": result.households, "persons": result.persons}
    small = {"changes": master.changes, "aligned": master.aligned, "unmatched": result.unmatched, "fit": fit}
    with job.stage("write"):
        for tables, suffix in ((large, settings.output.format), (small, "csv")):
            for name, table in tables.items():
                if table is not None:
                    write_frame(folder.file(f"{name}.{suffix}"), table)
    total = _total(result.persons)
    headline = {"Persons": round(total), "Zones": len(master.zones), "Cells of the master table": len(master.table)}
    notes = result.summary().splitlines()[1:]
    page = register_page(f"Register population: {job.source.name}", fit, notes, headline, job.warnings)
    page.write(folder.file("report.html"))
    used = {"seed": settings.seed, "enumeration": "whole" if settings.is_whole else "fractional"}
    results = {
        "status": master.status,
        "persons": total,
        "total_abs_error": (fit["result"] - fit["target"]).abs().sum(),
    }
    folder.record = job.record({**contents.record, **used}, results, contents.description)
