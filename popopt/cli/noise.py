"""popopt noise"""

from __future__ import annotations

from typing import Annotated

import typer

from popopt.cli.console import Out, ProjectPath, warn


def noise(
    project: ProjectPath,
    out: Out,
    quantity: Annotated[list[str], typer.Option(metavar="EXPRESSION", help="A column or condition to sum by zone.")],
    of: Annotated[str, typer.Option(help="households or persons.")] = "households",
    replicates: Annotated[int, typer.Option(min=2, help="Populations to draw.")] = 20,
    rounding: Annotated[str | None, typer.Option(help="A rounder. Default: balanced.")] = None,
) -> None:
    """Measure, zone by zone, how much some quantities vary with the seed."""
    from popopt.evaluate.noise import sampling_noise
    from popopt.workflow.study import study

    with study(
        "noise", project, out, {"quantities": quantity, "of": of, "replicates": replicates, "rounding": rounding}, warn
    ) as own:
        fit = own.problem.solve(own.project.method, own.project.options, **own.project.solver)
        result = sampling_noise(
            fit,
            {text: text for text in quantity},
            of=of,
            replicates=replicates,
            rounding=rounding,
            seed=own.project.seed,
        )
        own.write({"noise_by_zone": result.zones, "noise_bands": result.bands})
    print(result.bands.to_string(index=False, float_format="{:.1%}".format), f"Wrote {out}.", sep="\n")
