"""popopt compare"""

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
    Workers,
    method_grid,
    numbers,
    progress,
    split,
    warn,
)


def compare(
    project: ProjectPath,
    out: Out,
    methods: Methods = "entropy,quad,ipu,hipf",
    option: MethodOptions = None,
    roundings: Annotated[str, typer.Option(help="Rounders, with commas between. Default: as `run`.")] = "",
    seeds: Seeds = "0",
    other: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Another tool's households or weights, to score as a row.")
    ] = None,
    max_iterations: Annotated[int | None, typer.Option(min=1, help="The limit for every method.")] = None,
    workers: Workers = 1,
) -> None:
    """Run several methods, rounders, options and seeds, and score them alike."""
    from popopt.evaluate import comparison
    from popopt.io.tables import read_table
    from popopt.report.study_pages import comparison_page, run_names
    from popopt.workflow.study import study

    settings = {
        "methods": methods,
        "options": option,
        "roundings": roundings,
        "seeds": seeds,
        "others": other,
        "max_iterations": max_iterations,
    }
    with progress() as report, study("compare", project, out, settings, warn) as own:
        table = comparison.compare(
            own.problem,
            method_grid(methods, option, own.project.method, own.project.options),
            roundings=split(roundings) or [own.project.rounding],  # type: ignore[list-item]
            seeds=numbers(seeds, int, "--seeds"),
            others={
                path.name if len({p.name for p in other or ()}) == len(other or ()) else str(path): read_table(path)
                for path in other or ()
            },
            progress=report,
            max_iterations=max_iterations,
            workers=workers,
        )
        own.write({"comparison": table}, comparison_page(f"Methods compared: {own.name}", table, own.warnings))
    shown = table.reindex(
        columns=["status", "total_abs_error", "weighted_abs_error", "effective_sample_size", "fit_seconds"]
    )
    print(shown.set_axis(run_names(table).rename(None)).round(1).to_string(na_rep="-"))
    print(f"Wrote {out}.")
