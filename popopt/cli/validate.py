"""popopt validate"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from popopt import project as projects
from popopt.cli.console import (
    Config,
    Data,
    MethodOptions,
    Out,
    Pool,
    ProjectPath,
    Seeds,
    numbers,
    option_grid,
    pool_setting,
    split,
    warn,
)
from popopt.cli.progress import progress


def validate(
    project: ProjectPath,
    out: Out,
    households: Annotated[
        Path, typer.Option(metavar="FILE", help="All true households, with their zone and seed area.")
    ],
    persons: Annotated[Path | None, typer.Option(metavar="FILE", help="All true persons.")] = None,
    methods: Annotated[
        str, typer.Option(help="Methods, with commas between. Default: the project's, and entropy,ipu,hipf.")
    ] = "",
    option: MethodOptions = None,
    sample_rate: Annotated[float, typer.Option(help="The share of households to sample.")] = 0.05,
    back_cast: Annotated[
        bool, typer.Option("--back-cast", help="Draw no sample: fit the project's own, from an earlier year.")
    ] = False,
    noise: Annotated[float, typer.Option(help="The relative error to add to soft targets.")] = 0.0,
    seeds: Seeds = "",
    attributes: Annotated[
        str, typer.Option(help="Columns to cross, with commas between. Default: all with few classes.")
    ] = "",
    level: Annotated[str | None, typer.Option(help="The level of the tables. Default: the smallest.")] = None,
    rounding: Annotated[str | None, typer.Option(help="A rounder, or none. Default: as `run`.")] = None,
    pool: Pool = None,
    config: Config = None,
    data: Data = None,
) -> None:
    """Sample a known population, synthesise it with the project's controls, and score the result against it."""
    with progress() as report:
        lines = projects.Study.at(
            project, projects.places_of(config, data), out, report, warn, rounding=rounding, pool=pool_setting(pool)
        ).validate(
            households,
            persons,
            split(methods),
            option_grid(option),
            seeds=numbers(seeds, int, "--seeds"),
            flags={"rounding": rounding, "methods": methods, "options": option},
            sample_rate=sample_rate,
            back_cast=back_cast,
            noise=noise,
            attributes=split(attributes),
            level=level,
        )
    print(*lines, f"Wrote {out}.", sep="\n")
