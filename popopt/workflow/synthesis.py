"""Solve one problem, round it and write the results."""

from __future__ import annotations

from dataclasses import asdict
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
    request, start = job.request, None
    if project.rounding == "none" and request.replicates > 1:
        raise InputError("replicates are whole populations, and this run makes weights. Choose a --rounding.")
    if request.start is not None:
        from popopt.io.fit_file import load_fit

        start = load_fit(request.start)
    outcome = solve_and_write(project, job, "", start)
    for number in range(2, request.replicates + 1):
        draw(project, outcome.fit, job, project.seed + number - 1, f"replicate_{number}/")
    with job.stage("report"):
        run_page(f"Population synthesis: {project_name(request.project)}", outcome, job.warnings).write(job.folder.file("report.html"))
    settings = {name: value for name, value in asdict(request).items() if name not in ("project", "out")}
    settings |= {name: getattr(project, name) for name in ("options", "rounding_options", "seed", "solver", "prepare")}
    settings |= {"method": outcome.fit.method, "rounding": outcome.population.rounding if outcome.population is not None else "none"}
    job.folder.record |= {"settings": settings, **outcome.record()}
    return outcome.summary()


def solve_and_write(project: Project, job: Job, prefix: str, start: Fit | None) -> Outcome:
    """Write one population, or one set of weights, with the names of its files after ``prefix``."""
    with job.stage("check"):
        job.warn(project.check())
        problem = project.prepared()
    if project.prepare:
        from popopt.prepare.harmonise import target_changes

        changes = target_changes(project.problem, problem)
        writers.write_frame(job.folder.file(f"{prefix}changes.csv"), changes)
        job.warn([f"{len(changes):,} target cells were changed before solving, as {prefix}changes.csv lists."])
    with job.stage("solve"):
        fit = solve(problem, project.method, project.options, Settings(job.runner, start=start, **project.solver))
        job.warn(fit.warnings)
    if job.request.save_fit:
        fit.save(job.folder.file(f"{prefix}fit.popopt"))
    if project.rounding != "none":
        return Outcome(fit, draw(project, fit, job, project.seed, prefix))
    with job.stage("write"):
        writers.write_frames(job.folder.file(f"{prefix}weights.{job.request.format}"), fit.iter_weights())
        writers.write_frame(job.folder.file(f"{prefix}fit.csv"), Outcome(fit, None).table())
    return Outcome(fit, None)


def draw(project: Project, fit: Fit, job: Job, seed: int, prefix: str) -> Population:
    with job.stage("round"):
        population = round_fit(fit, project.rounding, project.rounding_options, seed, job.runner)
        job.warn(population.warnings)
    output, sample = project.output, fit._compiled.sample
    tables = {"households": output.household_columns, "persons": output.person_columns}
    with job.stage("write"):
        if job.request.populationsim_names:
            write_as_populationsim(lambda name: job.folder.file(prefix + name), population, output, job.request.format)
        for of, columns in tables.items():
            if not job.request.populationsim_names and (of == "households" or sample.persons is not None):
                writers.write_population(job.folder.file(f"{prefix}{of}.{job.request.format}"), population, of, columns)
        writers.write_frame(job.folder.file(f"{prefix}fit.csv"), Outcome(fit, population).table())
    return population
