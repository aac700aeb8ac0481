"""popopt compare"""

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
    Workers,
    numbers,
    option_grid,
    pool_setting,
    split,
    warn,
)
from popopt.cli.progress import progress


def compare(
    project: ProjectPath,
    out: Out,
    methods: Annotated[
        str, typer.Option(help="Methods, with commas between. Default: the project's, and entropy,quad,ipu,hipf.")
    ] = "",
    option: MethodOptions = None,
    roundings: Annotated[str, typer.Option(help="Rounders, with commas between. Default: as `run`.")] = "",
    seeds: Seeds = "",
    other: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Another tool's households or weights, to score as a row.")
    ] = None,
    max_iterations: Annotated[int | None, typer.Option(min=1, help="The limit for every method.")] = None,
    pool: Pool = None,
    workers: Workers = 1,
    config: Config = None,
    data: Data = None,
) -> None:
    """Run several methods, rounders, options and seeds, and score them alike."""
    flags = {
        "methods": methods,
        "options": option,
        "roundings": roundings,
        "seeds": seeds,
        "others": other,
        "max_iterations": max_iterations,
    }
    with progress() as report:
        study = projects.Study.at(
            project,
            projects.places_of(config, data),
            out,
            report,
            warn,
            max_iterations=max_iterations,
            pool=pool_setting(pool),
            workers=workers,
        )
        lines = study.compare(
            split(methods),
            option_grid(option),
            roundings=split(roundings),
            seeds=numbers(seeds, int, "--seeds"),
            others=other or [],
            flags=flags,
        )
    print(*lines, f"Wrote {out}.", sep="\n")
