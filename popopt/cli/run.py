"""popopt run"""

from __future__ import annotations

import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from popopt import project as projects
from popopt.cli.console import (
    Base,
    BaseOutput,
    Config,
    Data,
    Out,
    Pool,
    ProjectPath,
    Workers,
    parse_options,
    pool_setting,
    say,
    warn,
)
from popopt.cli.progress import progress


class Format(StrEnum):
    csv = "csv"
    parquet = "parquet"


def run(
    project: ProjectPath,
    out: Out,
    method: Annotated[str | None, typer.Option(help="See `popopt methods`. Default: the project's.")] = None,
    option: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="An option of the method.")] = None,
    rounding: Annotated[
        str | None, typer.Option(help="A rounder, or none for weights. Default: the project's, or balanced.")
    ] = None,
    rounding_option: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="An option of the rounder.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Default: the project's, or 0.")] = None,
    workers: Workers = 1,
    format: Annotated[Format, typer.Option(help="Of the households, persons and weights.")] = Format.csv,
    solver: Annotated[
        str | None, typer.Option(help="auto, newton, highs, active-set, cvxpy, or a solver of cvxpy's.")
    ] = None,
    solver_option: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="An option of the solver's own.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Then the solver gives its best so far.")
    ] = None,
    max_iterations: Annotated[int | None, typer.Option(min=1, help="The solver's limit.")] = None,
    tolerance: Annotated[float | None, typer.Option(help="The solver's tolerance.")] = None,
    borrow: Annotated[bool, typer.Option("--borrow", help="Lend seed areas the kinds of record they lack.")] = False,
    pool: Pool = None,
    harmonise: Annotated[
        str | None, typer.Option(help="First make the targets agree: ranking or least_change.")
    ] = None,
    replicates: Annotated[int, typer.Option(min=1, help="Populations to draw from the one fit.")] = 1,
    save_fit: Annotated[bool, typer.Option("--save-fit", help="Also write fit.popopt.")] = False,
    start: Annotated[Path | None, typer.Option(metavar="FILE", help="A saved fit to start the solver from.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    populationsim_names: Annotated[
        bool, typer.Option("--populationsim-names", help="Name the files as PopulationSim does.")
    ] = False,
    config: Config = None,
    data: Data = None,
    base: Base = None,
    base_output: BaseOutput = None,
) -> None:
    """Check a project, solve it, and write the population."""
    began = time.perf_counter()
    with progress() as report:
        result = projects.load_any(project, projects.places_of(config, data, base, base_output)).run(
            out,
            progress=report,
            warn=warn,
            method=method,
            options=parse_options(option),
            solver=solver,
            tolerance=tolerance,
            max_iterations=max_iterations,
            time_limit=time_limit,
            solver_options=parse_options(solver_option) or None,
            start=start,
            borrow=borrow or None,
            pool=pool_setting(pool),
            harmonise=harmonise,
            rounding=rounding,
            rounding_options=parse_options(rounding_option),
            seed=seed,
            replicates=replicates,
            format=format.value,
            populationsim_names=populationsim_names,
            save_fit=save_fit,
            workers=workers,
            client=scheduler,
        )
    for line in result.summary().splitlines():
        say(line)
    say(f"Wrote {out} in {time.perf_counter() - began:.1f} s.")
