"""Solve a project's problem, round it and write the results."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from popopt.errors import InputError
from popopt.evaluate.outcome import Outcome
from popopt.io import writers
from popopt.io.populationsim_output import write_as_populationsim
from popopt.io.project import Project
from popopt.model.fit import Fit
from popopt.population.population import Population
from popopt.report.run_page import run_page
from popopt.rounding.pipeline import round_fit
from popopt.solvers.dispatch import solve
from popopt.solvers.solution import Settings
from popopt.workflow.request import project_name

if TYPE_CHECKING:
    from popopt.workflow.run import Job


def synthesise(project: Project, job: Job) -> list[str]:
    request, start, sections = job.request, None, []
    if project.rounding == "none" and request.replicates > 1:
        raise InputError("replicates are whole populations, and this run makes weights. Choose a --rounding.")
    if request.start is not None:
        from popopt.io.fit_file import load_fit

        start = load_fit(request.start)
    fit = fit_project(project, job, "", start)
    outcome = write_outcome(project, fit, job, "", project.seed)
    for number in range(2, request.replicates + 1):
        write_outcome(project, fit, job, f"replicate_{number}/", project.seed + number - 1)
    if project._plan is not None:
        from popopt.workflow.forecast import run_forecast

        sections = run_forecast(replace(project, _plan=None), project._plan, outcome, job)
    with job.stage("report"):
        page = run_page(f"Population synthesis: {project_name(request.project)}", outcome, job.warnings)
        replace(page, sections=[*sections, *page.sections]).write(job.folder.file("report.html"))
    settings = {name: value for name, value in asdict(request).items() if name not in ("project", "out")}
    settings |= {name: getattr(project, name) for name in ("options", "rounding_options", "seed", "solver", "prepare")}
    settings |= {
        "method": fit.method,
        "rounding": "none" if outcome.population is None else outcome.population.rounding,
    }
    job.folder.record |= {"settings": settings, **outcome.record()}
    return [*outcome.summary(), *(section.text for section in sections)]


def fit_project(project: Project, job: Job, prefix: str, start: Fit | None) -> Fit:
    """``prefix`` goes before the names of the files."""
    with job.stage("check"):
        job.warn(project.check())
        problem = project.prepared()
    if project.prepare:
        from popopt.prepare.harmonise import target_changes

        changes = target_changes(project.problem, problem)
        writers.write_frame(job.folder.file(f"{prefix}changes.csv"), changes)
        job.warn(
            [f"{len(changes):,} target cells were changed before solving, as {prefix}changes.csv lists."]
            * bool(len(changes))
        )
    with job.stage("solve"):
        fit = solve(problem, project.method, project.options, Settings(job.runner, start=start, **project.solver))
        job.warn(fit._solution.warnings if problem is not project.problem else fit.warnings)
    if job.request.save_fit:
        fit.save(job.folder.file(f"{prefix}fit.popopt"))
    return fit


def write_outcome(project: Project, fit: Fit, job: Job, prefix: str, seed: int) -> Outcome:
    population = None
    if project.rounding != "none":
        with job.stage("round"):
            population = round_fit(fit, project.rounding, project.rounding_options, seed, job.runner)
            job.warn(population.warnings)
    with job.stage("write"):
        if population is None:
            writers.write_frames(job.folder.file(f"{prefix}weights.{job.request.format}"), fit.iter_weights())
        else:
            _write_population(project, population, job, prefix)
        outcome = Outcome(fit, population)
        writers.write_frame(job.folder.file(f"{prefix}fit.csv"), outcome.table())
    return outcome


def _write_population(project: Project, population: Population, job: Job, prefix: str) -> None:
    output, suffix = project.output, job.request.format
    if job.request.populationsim_names:
        write_as_populationsim(lambda name: job.folder.file(prefix + name), population, output, suffix)
        return
    writers.write_population(
        job.folder.file(f"{prefix}households.{suffix}"), population, "households", output.household_columns
    )
    if project.problem.sample.persons is not None:
        writers.write_population(
            job.folder.file(f"{prefix}persons.{suffix}"), population, "persons", output.person_columns
        )
