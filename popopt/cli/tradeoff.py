"""popopt tradeoff"""

from __future__ import annotations

from typing import Annotated

import typer

from popopt.cli.console import Out, ProjectPath, Workers, numbers, progress, split, warn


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
    seed: Annotated[int, typer.Option(help="For the folds.")] = 0,
    workers: Workers = 1,
) -> None:
    """Sweep how soft the targets are, and rank them by shadow price."""
    from popopt.evaluate import tradeoff as sweep
    from popopt.report.study_pages import tradeoff_page
    from popopt.workflow.study import study

    settings = {"softness": softness, "targets": targets, "folds": folds, "seed": seed}
    with progress() as report, study("tradeoff", project, out, settings, warn) as own:
        steps = numbers(softness, float, "--softness") or sweep.SOFTNESS
        result = sweep.tradeoff(
            own.problem, steps, split(targets), folds=folds, seed=seed, workers=workers, progress=report
        )
        page = tradeoff_page(f"Targets against the sample: {own.name}", result, own.warnings)
        own.write({"tradeoff": result.curve, "shadow_prices": result.prices}, page)
    print(
        result.curve.filter(["softness", "weighted_abs_error", "divergence", "holdout_error"])
        .round(3)
        .to_string(index=False, na_rep="-")
    )
    print(page.verdict, *page.reasons[:-1], f"Wrote {out}.", sep="\n")
