"""popopt tradeoff"""

from __future__ import annotations

from typing import Annotated

import typer

from popopt import project as projects
from popopt.cli.console import Config, Data, Out, ProjectPath, Workers, numbers, split, warn
from popopt.cli.progress import progress


def tradeoff(
    project: ProjectPath,
    out: Out,
    softness: Annotated[
        str, typer.Option(help="Relative standard errors, with commas between. Default: 1 down to 0.001.")
    ] = "",
    targets: Annotated[
        str, typer.Option(help="The targets to soften, with commas between. Default: all soft ones.")
    ] = "",
    folds: Annotated[int, typer.Option(min=0, help="Choose the softness by holding targets out in so many folds.")] = 0,
    seed: Annotated[int | None, typer.Option(help="For the folds. Default: the project's, or 0.")] = None,
    workers: Workers = 1,
    config: Config = None,
    data: Data = None,
) -> None:
    """Sweep how soft the targets are, and rank them by shadow price."""
    flags = {"softness": softness, "targets": targets, "folds": folds}
    with progress() as report:
        study = projects.Study.at(
            project, projects.places_of(config, data), out, report, warn, seed=seed, workers=workers
        )
        lines = study.tradeoff(numbers(softness, float, "--softness"), split(targets), folds, flags)
    print(*lines, f"Wrote {out}.", sep="\n")
