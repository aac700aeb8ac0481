"""A register project: run its stages, and write what they make."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from popopt import labels
from popopt.column_names import WEIGHT
from popopt.errors import InputError, with_warnings
from popopt.evaluate.noise import Noise
from popopt.files.output_folder import OutputFolder
from popopt.files.writers import write_frame
from popopt.forecast.evolution import Evolution
from popopt.formats.contents import RegisterContents, Source
from popopt.model.residents import Residents
from popopt.output.options import Output
from popopt.output.tables import Place, file_names
from popopt.project import register_stages as stages
from popopt.project.future import demand_table
from popopt.project.future_output import demand_section, evolution_section, write_evolution
from popopt.project.job import Job, Warn
from popopt.register.frames import PERSONS, dimensions
from popopt.register.master import Master, compared
from popopt.report.page import Section
from popopt.report.register_page import register_page, verdict
from popopt.runner import Progress
from popopt.synthesis.settings import NO_ROUNDING, Settings

_OVERRIDES = ("seed", "format", "rounding", "workers")


@dataclass(frozen=True, eq=False, repr=False)
class RegisterResult:
    """``residuals`` is fit.csv, and ``demand`` demand.csv. ``residents`` has the households and persons as one.

    ``households``, ``unmatched`` and ``residents`` are None where the project forms no households.
    """

    master: Master
    persons: pd.DataFrame
    households: pd.DataFrame | None
    unmatched: pd.DataFrame | None
    residuals: pd.DataFrame
    warnings: tuple[str, ...]
    _lines: tuple[str, ...]
    residents: Residents | None = None
    demand: pd.DataFrame | None = None
    evolution: Evolution | None = None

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
            stages.checked_targets(self._contents, job)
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
                return _compute(contents, job)[0]
            with OutputFolder(Path(out), "run", file_names(job.settings.output, whole=True)) as folder:
                result, sections = _compute(contents, job)
                _write(result, sections, contents, job, folder)
            return result

    def noise(
        self, quantities: Mapping[str, str], *, of: str = "households", replicates: int = 20, **overrides: Any
    ) -> Noise:
        """As `sampling_noise`: enumerate the persons and form the households with successive seeds."""
        job = self._job(overrides)
        with with_warnings(job.warnings):
            return stages.noise(self._contents, job, quantities, of, replicates)

    def _job(self, overrides: Mapping[str, Any], progress: Progress | None = None, warn: Warn | None = None) -> Job:
        return job_of(self._contents, self._source, overrides, progress, warn)


def job_of(
    contents: RegisterContents,
    source: Source,
    overrides: Mapping[str, Any],
    progress: Progress | None,
    warn: Warn | None,
) -> Job:
    settings = contents.settings.replace(**overrides)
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
    return Job(source, settings, progress, warn)


def _compute(contents: RegisterContents, job: Job) -> tuple[RegisterResult, list[Section]]:
    """The result, and the sections that its future adds to the report."""
    with job.stage("check"):
        targets, _ = stages.checked_targets(contents, job)
    future, sections, demand, evolution = contents.future, [], None, None
    with job.settings.running() as settings:
        with job.stage("solve"):
            master = stages.fitted_master(contents, targets)
        made = stages.make(master, contents, job, settings.seed)
        formed = made.formed
        if future.demand:
            with job.stage("forecast"):
                residents, zone = made.residents, master.zones.columns[-1]
                parts = [demand_table(own, "base", residents, own.level or zone) for own in future.demand]
            sections.append(demand_section(demand := pd.concat(parts, ignore_index=True)))
        if future.evolution is not None and formed is not None:
            with job.stage("forecast"):
                evolution = future.evolution.run(replace(formed, zones=master.zones), settings.seed)
            job.warn(evolution.warnings)
            sections.append(evolution_section(evolution))
    persons = made.persons
    counted = persons[dimensions(master.table)].assign(**{PERSONS: persons.get(WEIGHT, 1.0)})
    fit = compared(master, fitted=master.table, result=counted).round(6)
    lines = (
        f"Made {_total(persons):,.0f} persons in {len(master.zones):,} zones ({master.status}). {verdict(fit)}",
        f"Harmonising changed {len(master.changes):,} target cells (changes.csv).",
        f"The starting table lacked {len(master.aligned):,} positive target cells (aligned.csv).",
        *made.notes,
        *(section.text for section in sections),
    )
    households, unmatched = (None, None) if formed is None else (formed.households, formed.unmatched)
    warnings = tuple(job.warnings)
    return RegisterResult(
        master, persons, households, unmatched, fit, warnings, lines, formed, demand, evolution
    ), sections


def _total(persons: pd.DataFrame) -> float:
    return float(persons[WEIGHT].sum() if WEIGHT in persons else len(persons))


def _write(
    result: RegisterResult, sections: list[Section], contents: RegisterContents, job: Job, folder: OutputFolder
) -> None:
    master, fit, settings = result.master, result.residuals, job.settings
    large = {"master_table": master.table, "households": result.households, "persons": result.persons}
    small = {"changes": master.changes, "aligned": master.aligned, "unmatched": result.unmatched, "fit": fit}
    small["demand"] = result.demand

    def write_year(residents: Residents, place: Place) -> None:
        for of in ("households", "persons"):
            write_frame(place(f"{of}.{settings.output.format}"), getattr(residents, of))

    with job.stage("write"):
        for tables, suffix in ((large, settings.output.format), (small, "csv")):
            for name, table in tables.items():
                if table is not None:
                    write_frame(folder.file(f"{name}.{suffix}"), table)
        if result.evolution is not None:
            write_evolution(result.evolution, settings.output, folder.file, write_year)
    total = _total(result.persons)
    headline = {"Persons": round(total), "Zones": len(master.zones), "Cells of the master table": len(master.table)}
    notes = result.summary().splitlines()[1:]
    page = register_page(f"Register population: {job.source.name}", fit, notes, headline, job.warnings)
    sections = [*page.sections[:-1], *sections, page.sections[-1]]
    replace(page, sections=sections, description=contents.description).write(folder.file("report.html"))
    used = {"seed": settings.seed, "enumeration": "whole" if settings.is_whole else "fractional"}
    results = {
        "status": master.status,
        "persons": total,
        "total_abs_error": (fit["result"] - fit["target"]).abs().sum(),
    }
    folder.record = job.record({**contents.record, **used}, results, contents.description)
