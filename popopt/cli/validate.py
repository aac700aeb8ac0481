"""popopt validate"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from popopt.cli.console import (
    MethodOptions,
    Methods,
    Out,
    ProjectPath,
    Seeds,
    method_grid,
    numbers,
    progress,
    split,
    warn,
)


def validate(
    project: ProjectPath,
    out: Out,
    households: Annotated[Path, typer.Option(metavar="FILE", help="All true households, with their zone.")],
    persons: Annotated[Path | None, typer.Option(metavar="FILE", help="All true persons.")] = None,
    methods: Methods = "entropy,ipu,hipf",
    option: MethodOptions = None,
    sample_rate: Annotated[float, typer.Option(help="The share of households to sample.")] = 0.05,
    noise: Annotated[float, typer.Option(help="The relative error to add to soft targets.")] = 0.0,
    seeds: Seeds = "0",
    attributes: Annotated[
        str, typer.Option(help="Columns to cross, with commas between. Default: all with few classes.")
    ] = "",
    level: Annotated[str | None, typer.Option(help="The level of the tables. Default: the smallest.")] = None,
    rounding: Annotated[str | None, typer.Option(help="A rounder, or none.")] = None,
) -> None:
    """Sample a known population, synthesise it with the project's controls, and score the result against it."""
    from popopt.evaluate import validation
    from popopt.io.tables import read_table
    from popopt.report.study_pages import validation_page
    from popopt.workflow.study import study

    settings: dict = {
        "sample_rate": sample_rate,
        "noise": noise,
        "seeds": numbers(seeds, int, "--seeds"),
        "attributes": split(attributes),
        "level": level,
        "rounding": rounding,
    }
    with (
        progress() as report,
        study("validate", project, out, settings | {"methods": methods, "options": option}, warn) as own,
    ):
        chosen = method_grid(methods, option, own.project.method, own.project.options)
        result = validation.validate(
            own.problem, read_table(households), persons and read_table(persons), chosen, progress=report, **settings
        )
        page = validation_page(f"Validation against a known population: {own.name}", result, own.warnings)
        own.write({"validation": result.scores, "wins": result.wins, "runs": result.runs}, page)
    print(result.summary.round(4).to_string(index=False, na_rep="-"), f"Wrote {out}.", sep="\n")
