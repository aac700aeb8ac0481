"""popopt noise"""

from __future__ import annotations

from typing import Annotated

import typer

from popopt import project as projects
from popopt.cli.console import Config, Data, Out, ProjectPath, warn
from popopt.cli.progress import progress


def noise(
    project: ProjectPath,
    out: Out,
    quantity: Annotated[list[str], typer.Option(metavar="EXPRESSION", help="A column or condition to sum by zone.")],
    of: Annotated[str, typer.Option(help="households or persons.")] = "households",
    replicates: Annotated[int, typer.Option(min=2, help="Populations to draw.")] = 20,
    rounding: Annotated[str | None, typer.Option(help="A rounder. Default: as `run`.")] = None,
    config: Config = None,
    data: Data = None,
) -> None:
    """Measure, zone by zone, how much some quantities vary with the seed."""
    flags = {"quantities": quantity, "of": of, "replicates": replicates, "rounding": rounding}
    with progress() as report:
        lines = projects.study_noise(project, projects.places_of(config, data), out, report, warn, **flags)
    print(*lines, f"Wrote {out}.", sep="\n")
