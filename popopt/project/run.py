"""Run a project that has a sample: check it, solve it, round it, and write it."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from popopt import labels
from popopt.errors import no_effect
from popopt.files.output_folder import OutputFolder
from popopt.forecast.scenarios import grow
from popopt.formats.contents import Contents
from popopt.output.summary import figures
from popopt.output.tables import Place, below, file_names
from popopt.project.checking import Plans, plan_run, settings_for
from popopt.project.future import run_future
from popopt.project.future_output import write_future
from popopt.project.job import Job
from popopt.project.result import Result, main_part
from popopt.report.page import Section
from popopt.report.run_page import run_page
from popopt.runner import Runner
from popopt.synthesis.fit import Fit
from popopt.synthesis.presentation import changes_of, outcome_of
from popopt.synthesis.settings import Settings


def run_project(contents: Contents, job: Job, out: Path | None, may_resume: bool) -> Result:
    """``may_resume`` says that the problem is just what the job's input files hold."""
    if out is None:
        if job.settings.output.save_fit:
            job.warn([no_effect(["save_fit"], "with no folder, nothing is written until the result's `write`")])
        plans = _checked(contents, job)
        with job.working(journal_in=None) as settings:
            return _finished(*_compute(contents, plans, settings, job), job)
    names = file_names(job.settings.output, job.settings.is_whole)
    with OutputFolder(out, "run", names) as folder, Runner(job.settings.workers):  # the same workers for every stage
        plans = _checked(contents, job)
        with job.working(journal_in=out if may_resume else None) as settings:
            result, sections = _compute(contents, plans, settings, job)
            _write(result, settings, job, folder.file)
            _write_report(result, sections, contents.description, job, folder.file("report.html"))
        used = job.settings.record() | {"pool": job.settings.lending(contents.problem).pool}
        folder.record = job.record(used, figures(outcome_of(main_part(result))), contents.description)
    return _finished(result, sections, job)


def _checked(contents: Contents, job: Job) -> Plans:
    with job.stage("check"):
        return plan_run(contents, job)


def _compute(contents: Contents, plans: Plans, settings: Settings, job: Job) -> tuple[Result, list[Section]]:
    """The result, and the sections that its future adds to the report."""
    future = contents.future
    with job.stage("solve"):
        fit = settings.solve(plans.base)
    result = _rounded(fit, settings, job, "")
    scenarios = {}
    for scenario in future.scenarios:
        own, nearby = settings_for(scenario, contents, settings), result.fit if scenario.is_whole is None else None
        with job.stage("solve"):
            fit = grow(own.solve(plans.scenarios[scenario.name], nearby=nearby), scenario.grow)
        scenarios[scenario.name] = _rounded(fit, own, job, f"scenario {scenario.name}")
    result = replace(result, scenarios=scenarios)
    if not future.sections:
        return result, []
    with job.stage("forecast"):
        return run_future(future, plans, result, settings, job)


def _rounded(fit: Fit, settings: Settings, job: Job, subject: str) -> Result:
    job.warn(fit.warnings, subject)
    if not settings.is_whole:
        return Result(fit=fit, warnings=fit.warnings)
    with job.stage("round"):
        populations = tuple(settings.round(fit, replicate) for replicate in range(settings.replicates))
    for population in populations:
        job.warn(population.warnings, subject)
    return Result(fit=fit, populations=populations, warnings=fit.warnings + populations[0].warnings)


def _write(result: Result, settings: Settings, job: Job, place: Place) -> None:
    with job.stage("write"):
        settings.write(result.fit, result.populations, place)
        for name, scenario in result.scenarios.items():
            own_place = below(place, f"scenarios/{name}")
            _with_grown_columns(settings, result.fit, scenario.fit).write(scenario.fit, scenario.populations, own_place)
            main_part(scenario).write_report(own_place("report.html"), f"Scenario {name}")
        write_future(result, settings.output, place)


def _write_report(result: Result, sections: list[Section], description: str, job: Job, path: Path) -> None:
    with job.stage("report"):
        page = run_page(
            f"Population synthesis: {job.source.name}",
            outcome_of(main_part(result)),
            job.warnings,
            description=description,
            changes=changes_of(main_part(result)),
            outlines=job.settings.output.outlines,
        )
        replace(page, sections=[*sections, *page.sections]).write(path)


def _with_grown_columns(settings: Settings, base: Fit, grown: Fit) -> Settings:
    """A list of output columns can name only the sample's. Those that a scenario makes are always written."""
    listed = settings.output.household_columns
    if listed is None:
        return settings
    before, after = (outcome_of(fit).compiled.sample.records for fit in (base, grown))
    return settings.replace(household_columns=[*listed, *(name for name in after if name not in before)])


def _finished(result: Result, sections: list[Section], job: Job) -> Result:
    lines = [section.text for section in sections]
    if job.resumed_steps:
        lines.append(f"Resumed an interrupted run, with {labels.counted(job.resumed_steps, 'finished step')}.")
    return replace(result, warnings=tuple(job.warnings), _more_lines=tuple(lines))
